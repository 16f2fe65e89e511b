"""Centred statistics of the rows, in float64: all that a stream keeps, in O(d² + dk) memory."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.inputs.data import Data, require_rows
from torch_aihs.rows.design import Design, Moments, Scatter
from torch_aihs.rows.magnitudes import out_of_range, range_error, traces_in
from torch_aihs.rows.stored import StoredDesign

# A sum of squares or of weights that is discounted to this is dropped, before it can underflow.
_FADED = 1e-200
# Far above the share of a variance that rounding leaves in float64 sums.
_ROUNDING = 1e-10


class Statistics(NamedTuple):
    """Never changed in place, so an interrupted update cannot leave them half merged."""

    n_rows: Tensor  # with a positive weight
    weight: Tensor
    # The mean of [X Y] is origin + offset. Two parts keep its digits when it dwarfs the spread.
    origin: Tensor
    offset: Tensor
    products: Tensor  # Xᵀ[X Y], about the mean
    y_squares: Tensor
    weight_squares: Tensor

    @classmethod
    def empty(cls, d: int, k: int, device: torch.device) -> Self:
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64, device=device)

        return cls(zeros(), zeros(), zeros(d + k), zeros(d + k), zeros(d, d + k), zeros(k), zeros())

    @classmethod
    def of(cls, data: Data, device: torch.device) -> Self:
        design = StoredDesign(data, torch.float64, True, device, check_range=False)
        products = torch.cat(design.scatter(), dim=1)
        centring = design.centring
        return cls(
            n_rows=design.zeros() + design.n_rows,
            weight=design.moments.weight.clone(),
            origin=torch.cat(centring.split(centring.shift)),
            offset=torch.cat(centring.split(centring.rest)),
            products=products,
            y_squares=design.moments.y_squares.clone(),
            weight_squares=design.moments.weight**2 / design.n_effective,
        )

    def merged(self, other: "Statistics") -> "Statistics":
        """Chan, Golub and LeVeque's update: the two scatters, plus that of the two means."""
        if not other.n_rows:
            return self
        if not self.n_rows:
            return other
        d = len(self.products)
        mine = self.to(other.weight.device)
        weight = mine.weight + other.weight
        # Measure from the heavier side, or a light outlier would cost the mean its digits.
        heavy, light = (mine, other) if mine.weight >= other.weight else (other, mine)
        gap = (light.origin - heavy.origin) + (light.offset - heavy.offset)
        share = light.weight / weight
        between = gap * (heavy.weight * share).sqrt()
        return Statistics(
            n_rows=mine.n_rows + other.n_rows,
            weight=weight,
            origin=heavy.origin,
            offset=heavy.offset + share * gap,
            products=(mine.products + other.products).addr_(between[:d], between),
            y_squares=mine.y_squares + other.y_squares + between[d:] ** 2,
            weight_squares=mine.weight_squares + other.weight_squares,
        )

    def discounted(self, factor: float) -> "Statistics":
        """As if every row's weight had been multiplied by `factor`."""
        d = len(self.products)
        weight = self.weight * factor
        if weight < _FADED <= self.weight or not weight:
            return Statistics.empty(d, len(self.y_squares), weight.device)
        squares = torch.cat([self.products.diagonal(), self.y_squares])
        # Only the step that takes a column across the limit drops it: small units are not faded.
        fades = (squares * factor < _FADED) & (squares >= _FADED)
        kept = torch.ones_like(squares).masked_fill(fades, 0)
        return self._replace(
            weight=weight,
            offset=self.offset * kept,
            products=self.products * (factor * kept) * kept[:d, None],
            y_squares=self.y_squares * factor * kept[d:],
            weight_squares=self.weight_squares * factor**2,
        )

    def with_more_targets(self, count: int) -> "Statistics":
        """The new targets were zero in every row."""
        return self._replace(
            origin=pad(self.origin, (0, count)),
            offset=pad(self.offset, (0, count)),
            products=pad(self.products, (0, count)),
            y_squares=pad(self.y_squares, (0, count)),
        )

    def reordered(self, features: list[int] | None, targets: list[int] | None) -> "Statistics":
        """None keeps the order. Targets that are not listed stay last."""
        if not features and not targets:
            return self
        d = len(self.products)
        features = features or list(range(d))
        targets = targets or []
        targets = [*targets, *range(len(targets), len(self.y_squares))]
        both = features + [d + target for target in targets]
        return self._replace(
            origin=self.origin[both],
            offset=self.offset[both],
            products=self.products[features][:, both],
            y_squares=self.y_squares[targets],
        )

    def across(self, ranks: Ranks) -> "Statistics":
        """The statistics of every rank's rows."""
        if ranks.size == 1:
            return self
        d = len(self.products)
        weights = ranks.stack(self.weight)
        origin = ranks.stack(self.origin)[weights.argmax()]
        gap = (self.origin - origin) + self.offset
        offset = ranks.sum(self.weight * gap) / weights.sum()
        between = (gap - offset) * self.weight.sqrt()
        return Statistics(
            n_rows=ranks.sum(self.n_rows.clone()),
            weight=weights.sum(),
            origin=origin,
            offset=offset,
            products=ranks.sum(torch.addr(self.products, between[:d], between)),
            y_squares=ranks.sum(self.y_squares + between[d:] ** 2),
            weight_squares=ranks.sum(self.weight_squares.clone()),
        )

    def to(self, device: torch.device) -> "Statistics":
        return Statistics(*(part.to(device) for part in self))


class StreamedDesign(Design):
    """A design of which only the statistics remain."""

    def __init__(
        self, statistics: Statistics, dtype: torch.dtype, fit_intercept: bool, ranks: Ranks
    ) -> None:
        total = statistics.across(ranks)
        self.n_rows = int(total.n_rows)
        self.n_features = len(total.products)
        self.n_targets = len(total.y_squares)
        self.fit_intercept = fit_intercept
        self.dtype = dtype
        self.device = total.products.device
        self.ranks = ranks
        require_rows(self.n_rows, self.n_rows)

        d = self.n_features
        mean = total.origin + total.offset
        products = total.products
        y_squares = total.y_squares
        self._total = total
        if not fit_intercept:  # from about the mean to about zero
            weighted_mean = mean * total.weight.sqrt()
            products = torch.addr(products, weighted_mean[:d], weighted_mean)
            y_squares = y_squares + weighted_mean[d:] ** 2
            mean = torch.zeros_like(mean)
        self._scatter = Scatter(products[:, :d], products[:, d:])
        self._moments = Moments(total.weight, mean[:d], mean[d:], products.diagonal(), y_squares)

        squares = self._moments.squares()
        outside = out_of_range(squares, self.n_rows, torch.float64, traces_in(self._scatter.xy))
        if self.read(outside.any()):
            raise range_error(outside, d)

    @property
    def moments(self) -> Moments:
        return self._moments

    def scatter(self) -> Scatter:
        return self._scatter

    @property
    def n_effective(self) -> float:
        count = self._total.weight**2 / self._total.weight_squares
        return min(self.read(count.nan_to_num(torch.inf)), self.n_rows)

    def has_classes(self) -> bool:
        """Two such values give a target the largest variance that its mean allows."""
        total = self._total
        mean = (total.origin + total.offset)[self.n_features :]
        variance = total.y_squares / total.weight
        expected = torch.stack([mean * (1 - mean), 1 - mean**2])
        return self.read(((variance - expected).abs() <= _ROUNDING * variance.max()).all(1).any())
