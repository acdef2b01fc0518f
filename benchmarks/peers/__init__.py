"""Other ways to price the Asian call `asian_k50`, each written as its users would, and tuned."""

SPOT, STRIKE, RATE, VOL, DATES = 50.0, 50.0, 0.05, 0.3, 64
PRICE = 4.0224431169
