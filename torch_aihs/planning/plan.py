"""Which way a fit goes, as one value."""

import math
from typing import Literal, NamedTuple

import torch

Search = Literal["spectrum", "projected", "path"]
Method = Literal[
    "direct", "iterative", "spectral", "statistics", "published", "dense Newton", "sampled Newton"
]
Route = Literal["direct", "dual", "gram", "sketch", "ridge", "statistics", "published", "newton"]
Remainder = Literal["sketch", "exact", "ridge"]


class Plan(NamedTuple):
    """How a fit goes. A report has the plan as it stood at the end.

    Attributes:
        solver: "direct", "iterative", "spectral", "statistics", "published", "dense Newton" or
            "sampled Newton".
        route: The way that the fit started, which is the report's `route`.
        precision: The dtype of the passes over the rows.
        block_rows: The most rows that a pass takes at a time.
        search: "spectrum", "projected" or "path", or None if alpha was given.
        factor: The factorisation behind the last steps, where the solver chooses one.
        remainder, sketch_size: What the least-squares preconditioner is made from.
        in_16_bits: Whether that is formed from 16-bit products.
        seed: That of the sketch's hash.
        most_steps: The steps after which the sketch counts as weak.
        block_targets: The most targets that the spectral solver, and its search, take at a time.
    """

    solver: Method
    route: Route
    precision: torch.dtype
    block_rows: int
    search: Search | None = None
    factor: str | None = None
    remainder: Remainder | None = None
    sketch_size: int = 0
    in_16_bits: bool = False
    seed: int = 0
    most_steps: float = math.inf
    block_targets: int | None = None

    def with_all_rows(self, n_rows: int) -> "Plan":
        """Return this plan with XᵀX itself, in the passes' precision, as the preconditioner."""
        return self._replace(
            remainder="exact", sketch_size=n_rows, in_16_bits=False, most_steps=math.inf
        )

    def __str__(self) -> str:
        parts = [] if self.search is None else [f"{self.search} search"]
        parts.append(f"{self.solver} solver")
        if self.factor is not None:
            parts.append(f"{self.factor} factor" + " of 16-bit products" * self.in_16_bits)
        precision = str(self.precision).removeprefix("torch.")
        parts.append(f"{precision} blocks of {self.block_rows:,} rows")
        if self.block_targets is not None:
            parts[-1] += f" and {self.block_targets:,} targets"
        return ", ".join(parts)
