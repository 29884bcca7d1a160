"""Which device a process of a Trainer works on, before Lightning has joined the processes."""

import os

import torch
from lightning.pytorch.accelerators import CUDAAccelerator


def process_device(accelerator: str, devices: int | str | list[int]) -> str:
    """Apple's GPUs have no double precision, so "auto" is CUDA or else the CPU.

    The accelerator may also be one device, as in "cuda:1".
    """
    if accelerator.startswith("cuda:") and devices in (1, "1"):
        return accelerator
    if accelerator == "auto":
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    if accelerator == "cpu":
        return "cpu"
    if not accelerator.startswith(("cuda", "gpu")):
        raise ValueError(f"expected the accelerator to be cpu, cuda or auto, got {accelerator!r}")
    if not torch.cuda.is_available():
        raise ValueError(f"the accelerator is {accelerator!r}, but torch finds no CUDA device")
    indices = CUDAAccelerator.parse_devices(-1 if devices == "auto" else devices) or [0]
    rank = int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", "0")))
    return f"cuda:{indices[rank % len(indices)]}"
