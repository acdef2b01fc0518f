"""Stratified sampling along any directions."""
