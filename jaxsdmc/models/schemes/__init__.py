"""One time-stepping scheme a file."""
