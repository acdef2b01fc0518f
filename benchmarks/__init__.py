"""Speed, memory and variance, each as a ratio to a peer in the same run."""
