"""Term sheets under flat Black-Scholes, preintegrated with nothing to trace and no pilot.

`Preintegrated` finds the same integral by differentiating the model and the product, which
compiles for each shape and takes some milliseconds a trade. Here the coefficients are read off the
term sheet in NumPy, so that a whole book shares a few kernels.
"""
