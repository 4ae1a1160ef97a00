"""The running product of the tokens' rotations. `torch.py` defines it, and `cpu.py` fuses it."""
