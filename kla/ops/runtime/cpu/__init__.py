"""What the Numba kernels share: a vector type, and a way to compile and launch them."""
