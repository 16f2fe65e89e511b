"""Telling the bulk of the rows from the few that lie far outside it.

The held-out error of such a row, be it corrupt or only long, outweighs all the others', and is
least where nothing is fitted. So "auto" limits its say in alpha to that of a few other rows.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_aihs.kernels.sparse import rows_of
from torch_aihs.kernels.transfer import to_device
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.design import Design
from torch_aihs.rows.parts import sample_of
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
    radius: float
    far_say: float  # of a far row, in ordinary rows

    @classmethod
    def of(cls, design: StoredDesign) -> Self | None:
        """Estimate it from a sample. Return None if most rows are equal."""
        sample, _ = sample_of(design, _SAMPLED_ROWS, torch.arange(design.n_features, device="cpu"))
        centre = _medians(sample)
        gaps = sample.sub_(centre).abs_()
        spreads = gaps.mean(0)
        if not spreads.any():
            return None
        scale = _medians(gaps).clamp(min=spreads[spreads > 0].median()).reciprocal()
        distances = torch.linalg.vector_norm(gaps.mul_(scale), dim=1)
        radius = float(distances.quantile(_MOST_ROWS, interpolation="lower"))
        centre, scale = to_device(design.device, centre, scale)
        far_say = min(max(design.n_rows / _ROWS_PER_SAY, 1), _OUTSIDE**2)
        return cls(centre, scale, radius, far_say) if radius else None

    def says(self, x: Tensor) -> Tensor:
        """Return what multiplies the weights of this dense block's rows: 1, or less if outside."""
        dtype = torch.promote_types(x.dtype, torch.float32)
        gaps = (x.to(self.centre.device) - self.centre.to(dtype)).mul_(self.scale.to(dtype))
        distances = torch.linalg.vector_norm(gaps, dim=1).double() / self.radius
        says = (self.far_say / distances.square()).clamp(min=_LEAST_SAY)
        return says.where(distances > _OUTSIDE, 1)

    def says_of(self, x: Tensor, rows: Tensor) -> Tensor:
        """Return the same for these rows of the whole x, on the host."""
        blocks = rows.split(budget_of(self.centre.device).cached_values // x.shape[1] + 1)
        return torch.cat([self.says(rows_of(x, block)) for block in blocks]).cpu()


def _medians(values: Tensor) -> Tensor:
    """Return each column's median. NumPy's sort finds them several times as fast as torch."""
    return torch.from_numpy(np.sort(values.T.contiguous().numpy())[:, (len(values) - 1) // 2])


def bulk_for_ridge(scored: Design, are_classes: bool) -> Bulk | None:
    """Return None for a stream, which has no rows, and for class scores that get unit length."""
    if not isinstance(scored, StoredDesign) or (are_classes and has_one_class_a_row(scored)):
        return None
    return Bulk.of(scored)
