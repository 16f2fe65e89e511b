"""Passes over blocks of rows: compiled for the CPU, and in plain torch for everything else."""

import torch

from torch_aihs.kernels.compiled import CompiledPasses
from torch_aihs.kernels.native import backend, serves
from torch_aihs.kernels.passes import Passes
from torch_aihs.kernels.portable import TorchPasses

__all__ = ["backend"]


def passes_on(device: torch.device) -> Passes:
    return CompiledPasses() if serves(device) else TorchPasses()
