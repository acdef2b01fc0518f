"""Time steps: their selection, their bias, Richardson extrapolation and multilevel Monte Carlo."""
