"""Where the kernels centre the rows, and the exact moments that the first pass then finds."""

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.kernels.block import Block
from torch_aihs.kernels.precision import has_float64
from torch_aihs.kernels.transfer import moved, to_device
from torch_aihs.rows.design import Moments
from torch_aihs.rows.source import Source, stored_as

_PILOT_ROWS = 256
# Squares about the shift that exceed the centred ones by more than this have lost digits.
_OFF_CENTRE = 4


class Centring:
    """The mean of [X 1 Y] as shift + rest. Unless it is `active`, both are zero.

    The kernels subtract `shift` in the register, so it must be a number of the data's own
    precision. `rest` is far below the spread, so it can be corrected for afterwards. The shift
    starts as the mean of a few pilot rows, which lets the first pass do more than find the mean.

    Attributes:
        moments, host_moments: None until a pass has settled them.
    """

    def __init__(self, source: Source, ranks: Ranks, device: torch.device, active: bool) -> None:
        self.active = active
        self._source = source
        self._ranks = ranks
        self._ones = source.data.x.shape[1]  # where the column of ones lies
        width = self._ones + 1 + source.data.n_targets
        self.shift = torch.zeros(width, dtype=torch.float64, device=device)
        self.rest = self.shift
        self.moments: Moments | None = None
        self.host_moments: Moments | None = None
        self._pilot_variance: Tensor | None = None
        self._offset = None if active else 1.0
        if active:
            self._start_at_pilot()

    def block(self, dtype: torch.dtype, with_targets: bool = True) -> Block:
        """All the local rows."""
        x, y, weight, *_ = self._source.at_hand
        return Block(x, y if with_targets else None, weight, *self.split(self.shift), dtype)

    @property
    def offset(self) -> float:
        """By how much X's means typically enlarge its columns, and so the rounding of a product."""
        if self._offset is None:  # until a pass has settled the moments
            self._offset = self._offset_of(self.shift, self.pilot_variance())
        return self._offset

    def _offset_of(self, mean: Tensor, variance: Tensor) -> float:
        squares = self.split(mean)[0].square()
        ratios = (squares / variance).where(squares > 0, 0)
        return float(self._ranks.first(ratios.mean().add_(1).sqrt_()))

    def split(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The entries that belong to X, and those of Y."""
        return columns[: self._ones], columns[self._ones + 1 :]

    def pilot_variance(self) -> Tensor:
        """The features' variance in a few evenly spaced rows."""
        if self._pilot_variance is None:
            self._measure_pilot(self._pilot_in_float64())
        assert self._pilot_variance is not None
        return self._pilot_variance

    def settle(self, shift: Tensor, sums: Tensor, may_repeat: bool) -> bool:
        """Take the moments from host copies of the shift and of a pass's sums about it.

        False if the pilot rows were not typical, so that the pass should be made again.
        """
        rest, squares = self._centred(sums)
        is_off_centre = bool(self._ranks.first((sums[1] > _OFF_CENTRE * squares).any()))
        shift, rest = self._nearest(shift, rest)
        host = Moments(sums[0, self._ones], *self.split(shift + rest), *self.split(squares))
        self.shift, self.rest, *on_device = to_device(self.shift.device, shift, rest, *host)
        if self.active:
            self._offset = self._offset_of(shift, host.x_squares / host.weight)
        if is_off_centre and may_repeat:
            return False
        self.moments = Moments(*on_device)
        self.host_moments = host
        return True

    def _nearest(self, shift: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """The same mean, with the shift as near to it as the data's precision allows."""
        nearest = shift + rest
        data = self._source.data
        for part, values in zip(self.split(nearest), (data.x, data.y), strict=True):
            if stored_as(values) != torch.float64:
                part.copy_(part.float())
        return nearest, rest - (nearest - shift)

    def _centred(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """From a kernel's sums about the shift: the rest of the mean, and the centred squares."""
        totals, squares = sums
        if not self.active:
            return torch.zeros_like(totals), squares
        rest = totals / totals[self._ones]
        rest[self._ones].zero_()  # to assign one number would make the host wait
        return rest, torch.addcmul(squares, rest, totals, value=-1).clamp_(min=0)

    def _start_at_pilot(self) -> None:
        pilot = self._pilot_in_float64()
        # Measured from one of its own values, a constant column stays exactly zero.
        first_row = pilot.take(slice(1))._replace(weight=None).augmented().sum(0)
        of_each_rank = self._ranks.stack(moved(first_row, self.shift))
        has_rows = of_each_rank[:, self._ones]
        self.shift = of_each_rank[0 if self._ranks.size == 1 else int(has_rows.argmax())]
        self.shift[self._ones].zero_()
        x_shift, y_shift = self.split(self.shift)
        rest = self._measure_pilot(pilot._replace(x_shift=x_shift, y_shift=y_shift))
        self.shift, self.rest = self._nearest(self.shift, rest)

    def _measure_pilot(self, pilot: Block) -> Tensor:
        """Sets the pilot's variance, and gives its mean less the shift."""
        sums = self.shift.new_zeros((2, len(self.shift)))
        self._source.passes().moments(pilot, sums)
        sums = self._ranks.sum(sums)
        rest, squares = self._centred(sums)
        self._pilot_variance = (squares / sums[0, self._ones])[: self._ones]
        return rest

    def _pilot_in_float64(self) -> Block:
        source = self._source
        dtype = torch.float64 if has_float64(source.device) else source.dtype
        data = self._source.data
        wanted = _PILOT_ROWS
        if data.x.is_sparse:  # they are written out together
            wanted = min(wanted, self._source.rows_per_block())
        rows: slice | Tensor
        if data.weight is None:
            rows = _evenly_spaced(len(data.x), wanted)
        else:
            weighted = data.weight.nonzero()[:, 0]
            rows = weighted[_evenly_spaced(len(weighted), wanted)]
        return self._source.staged(self.block(dtype).take(rows))


def _evenly_spaced(count: int, wanted: int) -> slice:
    # An odd step does not fall in with rows that alternate.
    return slice(None, None, (count // wanted) | 1)
