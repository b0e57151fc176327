"""The fused kernels for a GPU."""
