"""Structured database Monte Carlo (Zhao, Zhou and Vakili): order paths once, reprice often."""
