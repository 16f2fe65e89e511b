"""The outputs of a fit on rows that it has not seen."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.kernels.transfer import to_host


class Predictions(NamedTuple):
    """Held-out rows and their outputs, on the host. Each field has an entry for each row.

    Attributes:
        rows: Their numbers in the set that they came from, through all the ranks in order.
        folds: The number of the fit that each was held out of.
        groups: Equal for rows that are not independent of each other.
        weight: In float64.
        y: Class indices, or a matrix of targets.
        outputs: Of shape (rows, targets), or (rows, fits, targets) for several alphas or draws.
    """

    rows: Tensor
    folds: Tensor
    groups: Tensor
    weight: Tensor
    y: Tensor
    outputs: Tensor

    @classmethod
    def of(
        cls,
        outputs: Tensor,
        y: Tensor,
        weight: Tensor | None = None,
        groups: Tensor | None = None,
        rows: Tensor | None = None,
        folds: Tensor | int = 0,
    ) -> Self:
        """Copy these to the host. By default the rows are in order, equal and independent."""
        if rows is None:
            rows = torch.arange(len(y), device="cpu")
        if weight is None:
            weight = torch.ones(len(y), dtype=torch.float64, device="cpu")
        groups = rows if groups is None else groups
        return cls(
            rows, torch.zeros_like(rows) + folds, groups, *to_host(weight, y, outputs.detach())
        )

    @property
    def shares(self) -> Tensor:
        """The weights, scaled to sum to 1."""
        return self.weight / self.weight.sum()

    def by_fit(self) -> Sequence[Tensor]:
        """Return a matrix of outputs for each alpha or draw, or the only one."""
        return self.outputs.unbind(1) if self.outputs.ndim == 3 else [self.outputs]

    def at(self, kept: Tensor) -> "Predictions":
        if kept.dtype == torch.bool and kept.all():
            return self
        return Predictions(*(field[kept] for field in self))


def gathered(parts: Sequence[Predictions], ranks: Ranks) -> Predictions | None:
    """Join all the ranks' parts in the order of their rows. Return None if there are no rows."""
    parts = [part for theirs in ranks.gather(parts) for part in theirs if len(part.rows)]
    if not parts:
        return None
    whole = parts[0] if len(parts) == 1 else Predictions(*map(torch.cat, zip(*parts, strict=True)))
    is_in_order = bool((whole.rows.diff() >= 0).all())
    return whole if is_in_order else whole.at(whole.rows.argsort(stable=True))
