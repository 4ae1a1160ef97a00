"""The element-wise steps around a scan. `torch.py` defines them; `cpu.py` fuses them."""

from kla.ops.block.dispatch import conv_silu, gate, into_frames, softplus, turned, unit

__all__ = ["conv_silu", "gate", "into_frames", "softplus", "turned", "unit"]
