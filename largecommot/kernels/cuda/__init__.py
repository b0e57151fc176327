"""Kernels that run as fused CUDA code."""
