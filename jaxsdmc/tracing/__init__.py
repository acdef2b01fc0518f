"""Analysing jaxprs with one interpreter: smoothness, payoff decomposition and identity."""
