"""Telling the bulk of the rows from the few that lie far outside it.

The held-out error of such a row, be it corrupt or only long, outweighs all the others', and is
least where nothing is fitted. So "auto" limits its say in alpha to that of a few other rows.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_aihs.kernels.sparse import rows_of
from torch_aihs.kernels.transfer import sent, to_device
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.design import Design
from torch_aihs.rows.parts import sample_of, sampled_rows
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.tuning.scoring import has_one_class_a_row

_SAMPLED_ROWS = 64
# A row lies outside if it is this many times as far from the centre as nine rows in ten are.
_OUTSIDE = 4
_MOST_ROWS = 0.9
# Among many rows, a far one can safely count as one in so many. Long rows that are sound show best
# what a small alpha costs.
_ROWS_PER_SAY = 200
_LEAST_SAY = 1e-30  # so that a row still counts as scored


class Bulk(NamedTuple):
    """A ball about the columns' medians, since the rows outside it drag the mean along."""

    centre: Tensor
    scale: Tensor  # which keeps a few large columns from hiding the others
    radius: Tensor
    far_say: float  # of a far row, in ordinary rows

    @classmethod
    def of(cls, design: StoredDesign) -> Self | None:
        """Estimate it from a sample. Return None if most rows are equal."""
        sample, _ = sample_of(design, _SAMPLED_ROWS, torch.arange(design.n_features, device="cpu"))
        ball = _ball_of(sample)
        return None if ball[-1].isinf() else cls._on(design.device, ball, design.n_rows)

    @classmethod
    def of_each(cls, x: Tensor) -> Self:
        """Estimate one for each problem of a batch, of shape (problems, rows, features)."""
        rows = sent(sampled_rows(x.shape[1], _SAMPLED_ROWS), x.device)
        return cls._on(x.device, _ball_of(x[:, rows].cpu().double()), x.shape[1])

    @classmethod
    def _on(cls, device: torch.device, ball: tuple[Tensor, ...], n_rows: int) -> Self:
        centre, scale, radius = to_device(device, *ball)
        return cls(centre, scale, radius, min(max(n_rows / _ROWS_PER_SAY, 1), _OUTSIDE**2))

    def says(self, x: Tensor) -> Tensor:
        """Return what multiplies the weights of this dense block's rows: 1, or less if outside."""
        dtype = torch.promote_types(x.dtype, torch.float32)
        gaps = (x.to(self.centre.device) - self.centre.to(dtype)).mul_(self.scale.to(dtype))
        distances = torch.linalg.vector_norm(gaps, dim=-1).double() / self.radius
        says = (self.far_say / distances.square()).clamp(min=_LEAST_SAY)
        return says.where(distances > _OUTSIDE, 1)

    def says_of(self, x: Tensor, rows: Tensor) -> Tensor:
        """Return the same for these rows of the whole x, on the host."""
        blocks = rows.split(budget_of(self.centre.device).cached_values // x.shape[1] + 1)
        return torch.cat([self.says(rows_of(x, block)) for block in blocks]).cpu()


def _ball_of(sample: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the centre, the scale and the radius, which is infinite if most rows are equal."""
    centre = _medians(sample)
    gaps = sample.sub_(centre).abs_()
    spreads = gaps.mean(-2, keepdim=True)
    typical = spreads.where(spreads > 0, torch.nan).nanmedian(-1, keepdim=True).values
    scale = _medians(gaps).clamp(min=typical.nan_to_num(1)).reciprocal()
    distances = torch.linalg.vector_norm(gaps.mul_(scale), dim=-1)
    radius = distances.quantile(_MOST_ROWS, -1, keepdim=True, interpolation="lower")
    return centre, scale, radius.where(radius > 0, torch.inf)


def _medians(values: Tensor) -> Tensor:
    """Return each column's median. NumPy's sort finds them several times as fast as torch."""
    ordered = np.sort(values.mT.contiguous().numpy())
    return torch.from_numpy(ordered[..., None, :, (values.shape[-2] - 1) // 2])


def bulk_for_ridge(scored: Design, are_classes: bool) -> Bulk | None:
    """Return None for a stream, which has no rows, and for class scores that get unit length."""
    if not isinstance(scored, StoredDesign) or (are_classes and has_one_class_a_row(scored)):
        return None
    return Bulk.of(scored)
