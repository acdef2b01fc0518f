"""The one loop: blocks, replicates, cores, stopping and the estimate. It names no method."""
