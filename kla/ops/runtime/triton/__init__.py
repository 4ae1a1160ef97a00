"""What the Triton kernels share: how they see tensors, how they are launched, and what happens when they cannot be."""
