"""Payoff decomposition: a scalar as a sum of terms `weight · amount · 1{tests}`."""
