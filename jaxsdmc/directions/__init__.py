"""One direction finder a file, and what the finders share."""
