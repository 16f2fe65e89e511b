"""Where the kernels centre the rows, and the exact moments that the first pass then finds."""

import torch
from torch import Tensor

from torch_aihs.kernels.block import Block
from torch_aihs.kernels.moments import moments
from torch_aihs.kernels.precision import has_float64
from torch_aihs.rows.design import Moments
from torch_aihs.rows.ranks import Ranks
from torch_aihs.rows.source import Source, stored_as

_PILOT_ROWS = 256


class Centring:
    """The mean of [X 1 Y] as shift + rest.

    The kernels subtract `shift` in the register, so it must be a number of the data's own
    precision. `rest` is far below the spread, so it can be corrected for afterwards. The shift
    starts as the mean of a few rows, which lets the first pass do more than find the mean.
    """

    def __init__(self, source: Source, ranks: Ranks, device: torch.device, active: bool) -> None:
        self._source, self._ranks, self.active = source, ranks, active
        self._d = source.data.x.shape[1]
        width = self._d + 1 + source.data.n_targets
        self.shift = torch.zeros(width, dtype=torch.float64, device=device)
        self.rest = self.shift
        self.moments: Moments | None = None
        self._pilot_variance: Tensor | None = None
        if active:
            self.pilot_variance()

    def block(self, dtype: torch.dtype, with_targets: bool = True) -> Block:
        """All the local rows."""
        x, y, weight, *_ = self._source.data
        return Block(x, y if with_targets else None, weight, *self.split(self.shift), dtype)

    def split(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        return columns[: self._d], columns[self._d + 1 :]

    def pilot_variance(self) -> Tensor:
        """The features' variance in a few evenly spaced rows."""
        if self._pilot_variance is None:
            sums = self._pilot_sums()
            rest, squares = self.centred(sums)
            self.move(rest)
            self._pilot_variance = (squares / sums[0, self._d])[: self._d]
        return self._pilot_variance

    def centred(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """From a kernel's sums about the shift: the rest of the mean, and the centred squares."""
        if not self.active:
            return self.rest, sums[1]
        rest = sums[0] / sums[0, self._d]
        rest[self._d] = 0
        return rest, torch.addcmul(sums[1], rest, sums[0], value=-1).clamp_(min=0)

    def move(self, rest: Tensor) -> None:
        """Take shift + rest as the mean, and bring the shift as near to it as it can go."""
        if not self.active:
            return
        shift = self.shift + rest
        for part, values in zip(self.split(shift), self._source.data[:2], strict=True):
            if stored_as(values) != torch.float64:
                part.copy_(part.float())
        self.shift, self.rest = shift, rest - (shift - self.shift)

    def _pilot_sums(self) -> Tensor:
        source, ranks = self._source, self._ranks
        weight = source.data.weight
        kept = None if weight is None else weight.nonzero()[:, 0]
        count = len(source.data.x) if kept is None else len(kept)
        spaced = slice(None, None, count // _PILOT_ROWS | 1)
        dtype = torch.float64 if has_float64(source.device) else source.dtype
        pilot = source.staged(self.block(dtype).take(spaced if kept is None else kept[spaced]))
        if self.active:
            # Measured from one of its own values, a constant column stays exactly zero.
            row = pilot.take(slice(1))._replace(weight=None).augmented().sum(0).to(self.shift)
            rows = ranks.stack(row)
            self.shift = rows[0 if ranks.size == 1 else int(rows[:, self._d].argmax())]
            self.shift[self._d] = 0
            pilot = Block(*pilot[:3], *self.split(self.shift), dtype)
        sums = self.shift.new_zeros((2, len(self.shift)))
        moments(pilot, sums)
        return ranks.sum(sums)
