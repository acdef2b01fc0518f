"""Derivatives of a price, each by an estimator that is valid for it, and with an error bar."""
