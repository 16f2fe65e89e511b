"""What a fit says about itself."""

import collections
import contextlib
import contextvars
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.display.table import Row, Table, facts_as_html
from torch_aihs.kernels import native
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.plan import Plan
from torch_aihs.rows.design import Design

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ConvergenceWarning(UserWarning):
    """A fit is less accurate than was asked. The message gives the error and the remedy."""


_CATEGORY = contextvars.ContextVar("category", default=ConvergenceWarning)


def warn_of_accuracy(message: str) -> None:
    warn_at_caller(message, _CATEGORY.get())


@contextlib.contextmanager
def warning_as(category: type[ConvergenceWarning]) -> Iterator[None]:
    """Have this thread's fits warn with a subclass, inside the block."""
    token = _CATEGORY.set(category)
    try:
        yield
    finally:
        _CATEGORY.reset(token)


@dataclass(frozen=True, eq=False)
class AlphaCurve:
    """The scores behind a choice of `alpha`.

    Attributes:
        alphas: The grid, ascending. A logistic fit, and "auto" on a large problem, have only the
            part of it that they tried.
        scores: Their estimates on new rows, of shape (alphas, targets), or (alphas, 1) where the
            targets are scored together. NaN marks one that rounding spoils. With bands, they are
            under each target's own weighting, and NaN where that was not tried.
        method: How rows were held out, such as "leave-one-out", "5 folds" or "validation".
        scoring: What the scores are, such as "squared_error", "log_loss" or "accuracy".
        chosen: The alpha that won, or each target's.
        is_sampled: Whether the scores are estimates from a sample of the rows or targets.
    """

    alphas: Tensor
    scores: Tensor
    method: str
    scoring: str = "squared_error"
    chosen: tuple[float, ...] = ()
    is_sampled: bool = False

    def plot(self, axes: Any = None) -> "Figure":
        """Score against alpha, with the choice marked, on these matplotlib axes or new ones."""
        from torch_aihs.display.curve import draw_alpha_curve

        return draw_alpha_curve(axes, self.alphas, self.scores, self.chosen, self._title())

    def _title(self) -> str:
        return f"{self.scoring.replace('_', ' ')}, by {self.method}"

    def _repr_html_(self) -> str:
        title = self._title()
        counts = collections.Counter(self.chosen)
        rows: list[Row] = [
            {"alpha": f"{alpha:.3g}", title: f"{score:.5g}", "chosen": _times(counts, alpha)}
            for alpha, score in zip(
                self.alphas.tolist(), self.scores.nanmean(1).tolist(), strict=True
            )
        ]
        return Table(rows)._repr_html_()


def _times(counts: collections.Counter[float], alpha: float) -> str:
    count = sum(n for own, n in counts.items() if math.isclose(own, alpha))
    return "" if not count else "yes" if counts.total() == 1 else f"by {count:,} targets"


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """How a fit went. Its tensors are float64, on the CPU.

    Attributes:
        converged: Whether the error reached `tol`, or with the default `tol`, rounding's limit.
        iterations: The steps taken.
        error: The estimated relative error of the fitted values, for each target. Of a logistic
            fit, the objective's estimated relative gap: one for a softmax, or one for each label.
        remainder: "exact", "sketch" or "ridge", in the end. None for the baseline solvers and
            for a logistic fit.
        sketch_size: The number of rows behind the last preconditioner.
        rank: The rank of XᵀX + alpha·I. Below the number of features, the solution is the one
            of minimum norm. None for a logistic fit.
        alpha: The penalty: a number, or a tensor where it differs by target. With `bands`, each
            band's, of shape (bands, targets), or (bands, 1) if the targets share them.
        passes: The passes made over the rows.
        history: The worst target's estimated error at each step, from step 0.
        n_rows: The rows fitted, not counting those of weight zero.
        notes: What the solver met and did about it.
        alpha_curve: The scores, where `alpha` was chosen by the fit.
        route: Which way the fit went: "direct", "dual", "gram", "sketch", "ridge", "statistics",
            "published" or "newton". The docs on the method describe each.
        passes_by_step: The passes made when each step of `history` was taken. It is empty on the
            routes "direct", "statistics" and "newton".
        plan: The search, solver, factor, precision and block size that the fit ended with. A
            report that was loaded from a state dict has none.
        bands: The widths of the bands of columns that have their own penalties, if any do.
        stop: Why a least-squares iteration ended, such as "reached its tolerance" or "diverged".
            None for any other fit, and in a report that was loaded.
    """

    converged: bool
    iterations: int
    error: Tensor
    remainder: str | None
    sketch_size: int
    rank: int | None
    alpha: float | Tensor
    passes: int
    history: tuple[float, ...]
    n_rows: int
    notes: tuple[str, ...] = ()
    alpha_curve: AlphaCurve | None = None
    route: str | None = None
    passes_by_step: tuple[int, ...] = ()
    plan: Plan | None = None
    bands: tuple[int, ...] = ()
    stop: str | None = None

    def __repr__(self) -> str:
        plan = [] if self.plan is None else [f"plan: {self.plan}"]
        lines = [self._outcome(), self._work(), *plan, self._preconditioner(), self._penalty()]
        return "Report: " + "\n  ".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        return facts_as_html(self._facts())

    def _facts(self) -> Row:
        return {
            "outcome": self._outcome(),
            "work": self._work(),
            "plan": self.plan,
            "rows": self._preconditioner(),
            "penalty": self._penalty(),
            "notes": " ".join(self.notes),
        }

    def _outcome(self) -> str:
        verdict = "converged" if self.converged else "not converged"
        is_logistic = self.rank is None
        measure = "gap" if is_logistic else "error"
        scope = "estimated, worst target"
        if is_logistic and self.error.numel() == 1:
            scope = "estimated"
        return f"{verdict}, {measure} {float(self.error.max()):.1e} ({scope})"

    def _work(self) -> str:
        work = f"iterations {self.iterations}, passes {self.passes}"
        return work if self.route is None else f"route {self.route!r}, {work}"

    def _preconditioner(self) -> str:
        if not self.sketch_size:
            return f"no sketch of the {self.n_rows:,} rows"
        sketch = f"sketch of {self.sketch_size:,} of {self.n_rows:,} rows"
        return sketch if self.remainder is None else f"remainder {self.remainder!r}, {sketch}"

    def _penalty(self) -> str:
        parts = [] if self.rank is None else [f"rank {self.rank}"]
        if isinstance(self.alpha, Tensor):
            parts.append(f"alpha {float(self.alpha.min()):.3g} to {float(self.alpha.max()):.3g}")
        else:
            parts.append(f"alpha {self.alpha:.3g}")
        if self.bands:
            parts[-1] += f" in {len(self.bands)} bands"
        if self.alpha_curve is not None:
            parts.append(f"chosen by {self.alpha_curve.method}")
        return ", ".join(parts)


def minimum_norm_notes(rank: int | None, n_features: int) -> list[str]:
    if rank is None or rank == n_features:
        return []
    return [f"The rank is {rank} of {n_features}: this is the minimum-norm solution."]


def report_of(
    design: Design,
    alphas: list[float],
    *,
    converged: bool,
    errors: list[float],
    history: list[float],
    notes: list[str],
    rank: int | None,
    remainder: str | None,
    sketch_size: int,
    passes: int,
    plan: Plan | None = None,
) -> Report:
    notes = notes + minimum_norm_notes(rank, design.n_features)
    # From about a block, a fit in plain torch takes a tenth of a second.
    is_large = design.n_rows * design.n_features >= budget_of().block_values
    if is_large and design.is_on_host and native.is_missing_kernels():
        notes.append(f"This fit was slower than it could be: {native.why_missing()}.")
    return Report(
        converged=converged,
        iterations=len(history) - 1,
        error=_on_host(errors),
        remainder=remainder,
        sketch_size=sketch_size,
        rank=rank,
        alpha=alphas[0] if len(set(alphas)) == 1 else _on_host(alphas),
        passes=passes,
        history=tuple(history),
        n_rows=design.n_rows,
        notes=tuple(notes),
        plan=plan,
    )


def _on_host(values: list[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
