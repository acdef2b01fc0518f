"""One way of finding directions a file."""
