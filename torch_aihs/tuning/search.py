"""What a search for alpha is asked to do."""

import dataclasses
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal

from torch_aihs.evaluation.functions import refuse_scorer
from torch_aihs.evaluation.splits import Listed
from torch_aihs.inputs.options import require_choice, require_integer
from torch_aihs.tuning.scoring import SCORINGS


@dataclasses.dataclass(frozen=True)
class AlphaSearch:
    """Pass as `alpha` to have the fit choose it, by exact scores.

    They come from the validation set or the `folds` where either is given. Otherwise a
    least-squares fit leaves out each row or group in turn, and a stream uses generalised
    cross-validation. A logistic fit holds out a tenth of the rows, and goes down the grid only
    until the score has passed its best. Rows that are repeated or lie in a series are held out
    together. `alpha="auto"` differs in that it scores classes without regard to scale, and
    estimates where the rows are many.

    Args:
        grid: The positive values to try. By default half decades about the median eigenvalue of
            XᵀX, as far in each direction as the score improves.
        per_target: Choose one value for each target, not one for all.
        folds: A number of shuffled folds, which keep groups whole and classes even. Or (train,
            test) pairs of row indices or masks, or a scikit-learn splitter. The score is the mean
            of theirs.
        scoring: "squared_error", "accuracy" or "correlation". By default, the head's own loss.
            Or scoring(predictions, y), with sample_weight= too if the rows have weights, giving a
            number or one for each target. Higher is better, unless its `higher_is_better` is False.
            scikit-learn's metrics are called in their own order, and its errors are minimised.
        bands: The widths of consecutive bands of columns, each of which gets a penalty of its
            own. For a probe of layers side by side, "layers" makes each one a band.
        draws: How many seeded weightings of the bands to try, each with the grid. By default 20,
            or four for each band if that is more.
    """

    grid: Sequence[float] | None = None
    per_target: bool = False
    folds: Any = None
    scoring: str | Callable[..., Any] | None = None
    bands: Sequence[int] | Literal["layers"] | None = None
    draws: int | None = None

    def __post_init__(self) -> None:
        if self.grid is not None:
            object.__setattr__(self, "grid", _checked_grid(self.grid))
        if isinstance(self.folds, numbers.Number):
            require_integer("folds", self.folds, 2)
            object.__setattr__(self, "folds", int(self.folds))  # type: ignore[call-overload]
        elif not (isinstance(self.folds, Listed | None) or hasattr(self.folds, "get_n_splits")):
            object.__setattr__(self, "folds", Listed(self.folds))
        if self.scoring is not None and not callable(self.scoring):
            require_choice("scoring", self.scoring, *SCORINGS)
        if callable(self.scoring):
            refuse_scorer("scoring", self.scoring)
        if self.bands is not None:
            object.__setattr__(self, "bands", _checked_bands(self.bands))
        if self.draws is not None:
            require_integer("draws", self.draws, 1)
            if self.bands is None:
                raise ValueError("draws counts weightings of the bands. Pass bands, or drop it.")

    def widths(self, n_features: int) -> tuple[int, ...]:
        """Return the bands' widths, once they are known to cover so many features."""
        if isinstance(self.bands, str):
            raise ValueError(
                "bands='layers' is for a LinearProbe of layers side by side. Pass their widths."
            )
        widths = tuple(self.bands or ())
        if widths and sum(widths) != n_features:
            raise ValueError(
                f"bands has widths that sum to {sum(widths):,}, but x has {n_features:,} features. "
                "Give each band's number of columns, in their order."
            )
        return widths

    @property
    def lists_splits(self) -> bool:
        """True if `folds` says which rows to score, and does not leave that to the fit."""
        return not isinstance(self.folds, int | None)


class Automatic(AlphaSearch):
    """The search that `alpha="auto"` stands for."""


def shared_settings(search: AlphaSearch) -> tuple[object, ...]:
    """Return what every rank must agree on. Each has its own splits, and copy of a function."""
    folds = "splits" if search.lists_splits else search.folds
    scoring = "function" if callable(search.scoring) else search.scoring
    return type(search).__name__, search.grid, search.per_target, folds, scoring


def _checked_grid(values: Sequence[float]) -> tuple[float, ...]:
    try:
        grid = tuple(sorted({float(value) for value in values}))
    except (TypeError, ValueError):
        grid = ()
    if not grid or not all(0 < value < float("inf") for value in grid):
        raise ValueError(f"grid must list positive, finite numbers, not {values!r}.")
    return grid


def _checked_bands(bands: Any) -> tuple[int, ...] | str:
    if isinstance(bands, str):
        require_choice("bands", bands, "layers")
        return bands
    try:
        widths = tuple(map(operator.index, bands))
    except TypeError:
        widths = ()
    if not widths or min(widths) < 1:
        raise ValueError(f"bands must list each band's number of columns, not {bands!r}.")
    return widths


def for_each_target(alphas: list[float], n_targets: int) -> list[float]:
    return alphas * n_targets if len(alphas) == 1 else alphas
