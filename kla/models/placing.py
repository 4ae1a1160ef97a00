"""Put a loaded model where it will run."""

from typing import Any

import torch


def placed(model: Any, device: torch.device) -> Any:
    """On a CPU in float32, since most have no arithmetic for half precision and run it many times slower."""
    return model.to(device, torch.float32) if device.type == "cpu" and model.dtype.itemsize < 4 else model.to(device)
