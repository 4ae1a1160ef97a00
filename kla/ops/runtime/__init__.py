"""What serves every op: the custom op, the modes of torch, the checks of kernels, and the CPU's and Triton's tools."""
