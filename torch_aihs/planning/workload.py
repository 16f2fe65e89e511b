"""What the planner is told: the sizes of the rows, and what the options ask for."""

import enum
from typing import Literal, NamedTuple

import torch


class Access(enum.Enum):
    """How a pass gets at the values of X."""

    IN_PLACE = enum.auto()  # the kernels read them where they lie in memory
    MAPPED = enum.auto()  # or where they lie in a file
    COPIED = enum.auto()  # each block is first converted, or moved to the device
    DENSIFIED = enum.auto()  # each block of sparse rows is first written out


class Request(NamedTuple):
    """The options that bear on a plan."""

    search: Literal["auto", "exact"] | None  # how alpha is to be chosen
    alpha: float | None  # the given one, if every target has the same
    is_published: bool  # whether the user named a solver that runs as it was printed
    remainder: str
    sketch_size: int | None
    directions: str
    tol: float
    seed: int
    shows_steps: bool  # whether a callback watches them
    has_bands: bool = False
    keeps_factor: bool = False  # whether a gradient will need the solver's preconditioner


class BatchShape(NamedTuple):
    """Dense problems of one shape, which lie whole on one device."""

    n_problems: int
    n_rows: int
    n_features: int
    n_targets: int
    is_wide: bool
    dtype: torch.dtype  # of the answer
    device: torch.device


class Workload(NamedTuple):
    """The rows of one problem, which several ranks may share."""

    n_rows: int  # with a positive weight
    n_stored: int  # with any weight
    n_features: int
    n_targets: int
    n_ranks: int
    is_wide: bool
    device: torch.device  # where the rows are multiplied
    algebra_device: torch.device  # where the float64 algebra runs
    backend: str  # the name of the CPU's kernels, or "gpu"
    has_16_bits: bool  # whether a Gram matrix can be formed from 16-bit products
    precision: torch.dtype  # of the passes
    element_size: int  # of X as it is stored
    access: Access
    is_in_file: bool
    is_as_stored: bool  # whether torch multiplies X with no centred copy
    is_in_half: bool  # whether it does so on tensor cores
    has_half_scatter: bool  # and for XᵀX too
    holds_scatter: bool
    sums_by_class: bool
    block_rows: int
