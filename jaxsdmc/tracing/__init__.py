"""Reading and rewriting jaxprs: smoothness, payoff decomposition and identity."""
