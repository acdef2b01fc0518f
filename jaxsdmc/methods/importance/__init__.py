"""Importance sampling by a shift of the mean, or by a mixture of shifts."""
