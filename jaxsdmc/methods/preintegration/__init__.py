"""Integrating one direction out before sampling the others."""
