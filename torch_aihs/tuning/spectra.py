"""The spectra that a search and its solve share, and the batches in which the targets meet them."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import torch

from torch_aihs.evaluation.splits import Split
from torch_aihs.factors.bands import Weighting, weighted_spectrum
from torch_aihs.factors.factor import Factor, factor_of
from torch_aihs.factors.spectrum import Spectrum
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.design import Design
from torch_aihs.rows.parts import training_design
from torch_aihs.rows.stored import StoredDesign

T = TypeVar("T")


class Kept:
    """Results that will be asked for again, for as many as there is room."""

    def __init__(self, device: torch.device, is_wanted: bool) -> None:
        self._device = device
        self._is_wanted = is_wanted
        self._results: dict[Hashable, Any] = {}
        self._n_bytes = 0

    def get(self, key: Hashable, n_bytes: int, make: Callable[[], T]) -> T:
        if key in self._results:
            return self._results[key]
        result = make()
        if self._is_wanted and budget_of(self._device).can_keep(self._n_bytes + n_bytes):
            self._results[key] = result
            self._n_bytes += n_bytes
        return result


class Spectra:
    """`design` is in float64. A spectrum knows no Y, so every batch of its targets has the same.

    Args:
        width: How many targets to take at a time. By default all.

    Attributes:
        first: The design of the first batch, which stands for X.
    """

    def __init__(self, design: Design, width: int | None = None, has_bands: bool = False) -> None:
        self.design = design
        k = design.n_targets
        has_columns = isinstance(design, StoredDesign) and design.data.y.ndim == 2
        width = width if width and has_columns else k
        self._columns = [slice(start, min(start + width, k)) for start in range(0, k, width)]
        self.is_batched = len(self._columns) > 1
        self.first = self.with_targets(design, self._columns[0])
        self._spectra = Kept(design.device, self.is_batched or has_bands)
        self._designs = Kept(design.device, has_bands and not self.is_batched)
        self._side = min(design.n_rows, design.n_features)

    def batches(self) -> Iterator[tuple[slice, Design]]:
        yield self._columns[0], self.first
        for columns in self._columns[1:]:
            assert isinstance(self.design, StoredDesign)
            yield columns, self.design.with_targets(columns, like=self.first)

    def with_targets(self, design: Design, columns: slice) -> Design:
        if not self.is_batched:
            return design
        assert isinstance(design, StoredDesign)
        return design.with_targets(columns)

    @functools.cached_property
    def factor(self) -> Factor:
        return factor_of(self.first)

    def of_all(self, weighting: Weighting | None) -> Spectrum:
        if weighting is None:
            return self.factor.spectrum
        make = functools.partial(weighted_spectrum, self.first, weighting)
        return self._spectra.get(weighting, 16 * self._side**2, make)

    def without(
        self, split: Split, batch: StoredDesign, weighting: Weighting | None
    ) -> tuple[Spectrum, Design]:
        """Return the spectrum of a split's fitted rows, and their design with this batch."""
        key = tuple(None if rows is None else rows.numpy().tobytes() for rows in split)
        n_bytes = 16 * self._side * batch.n_features
        fitted = self._designs.get(key, n_bytes, lambda: training_design(batch, *split))

        def make() -> Spectrum:
            if weighting is None:
                return factor_of(fitted).spectrum
            return weighted_spectrum(fitted, weighting)

        spectrum = self._spectra.get((key, weighting), n_bytes, make) if self.is_batched else make()
        return spectrum, fitted
