"""Compiling and its caches, devices, hosts and files."""
