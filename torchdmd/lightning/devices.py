"""Which device a process of a Trainer works on, before Lightning has joined the processes."""

import os

import torch
from lightning.pytorch.accelerators import Accelerator, CUDAAccelerator


def process_device(accelerator: str | Accelerator, devices: int | str | list[int]) -> str:
    """Apple's GPUs have no double precision, so "auto" is CUDA or else the CPU."""
    if accelerator == "auto":
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    if accelerator == "cpu":
        return "cpu"
    if accelerator not in ("cuda", "gpu") and not isinstance(accelerator, CUDAAccelerator):
        raise ValueError(f"expected the accelerator to be cpu, cuda or auto, got {accelerator!r}")
    if not torch.cuda.is_available():
        raise ValueError(f"the accelerator is {accelerator!r}, but torch finds no CUDA device")
    indices = CUDAAccelerator.parse_devices(-1 if devices == "auto" else devices) or [0]
    rank = int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", "0")))
    return f"cuda:{indices[rank % len(indices)]}"
