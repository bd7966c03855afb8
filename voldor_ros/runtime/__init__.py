"""What the code runs on: compiled kernels, threads and workers."""
