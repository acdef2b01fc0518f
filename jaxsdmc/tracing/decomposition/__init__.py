"""Unfolding a traced program's branches: a number as a sum of terms, each with its own tests."""
