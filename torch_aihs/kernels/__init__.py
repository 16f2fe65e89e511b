"""Passes over blocks of rows: compiled for the CPU, with a plain torch twin for everything else."""

from torch_aihs.kernels.native import backend

__all__ = ["backend"]
