"""Comparing methods and directions."""
