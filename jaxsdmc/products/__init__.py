"""One product a file."""
