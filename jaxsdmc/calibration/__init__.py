"""Fitting a model to quoted prices."""
