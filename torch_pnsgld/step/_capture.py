"""Whether a CUDA graph is being captured."""

from typing import NoReturn

import torch


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def refuse_capture(reason: str, remedy: str) -> NoReturn:
    raise RuntimeError(f"This step cannot be captured in a CUDA graph: {reason}. {remedy}")
