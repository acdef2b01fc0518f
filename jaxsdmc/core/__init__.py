"""The abstractions that every other layer is written against."""
