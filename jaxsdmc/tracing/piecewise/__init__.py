"""A program along a line, as a sum of exponentials in `x`, each on an interval of its own."""
