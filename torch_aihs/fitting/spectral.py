"""Solving for many targets, or with bands, from the spectrum that their search used.

The targets go through in batches, and take no steps. A target whose estimated error misses the
tolerance is left to the iterative solver.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_aihs.factors.bands import Weighting
from torch_aihs.factors.spectrum import Spectrum
from torch_aihs.fitting.options import Options
from torch_aihs.fitting.solution import Solution
from torch_aihs.inputs.data import Data
from torch_aihs.kernels.precision import matmul
from torch_aihs.kernels.transfer import moved, sent
from torch_aihs.planning.budget import budget_of, forcing
from torch_aihs.rows.design import Design
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.rows.wide import right_side_of
from torch_aihs.solvers.report import report_of
from torch_aihs.tuning.choice import Choice
from torch_aihs.tuning.spectra import Spectra

Refit = Callable[[Data, Options], Solution]


def solve_spectrally(choice: Choice, options: Options, refit: Refit) -> Solution:
    design = choice.design.in_float64()
    spectra = choice.spectra or Spectra(design, choice.plan.block_targets)
    answer = _Answer(design, choice.alphas, options)
    bands = choice.bands
    chosen = torch.zeros(design.n_targets, dtype=torch.long, device="cpu")
    if bands is not None:
        chosen += bands.chosen
    weightings: Sequence[Weighting | None] = [None] if bands is None else bands.weightings
    counts = chosen.bincount().tolist()

    @functools.lru_cache(maxsize=1)
    def solver_of(number: int) -> _Solver:
        spectrum = spectra.of_all(weightings[number])
        return _Solver(spectrum, spectra.first, counts[number], answer.coef.dtype, answer.tol)

    for columns, batch in spectra.batches():
        assert isinstance(batch, StoredDesign)
        right_side = right_side_of(batch)
        for number in chosen[columns].unique().tolist():
            places = (chosen[columns] == number).nonzero()[:, 0]
            hard = answer.fill(solver_of(number), batch, right_side, places, columns.start)
            if len(hard):
                answer.refit(batch, hard, columns.start, weightings[number], refit)
    return answer.solution(choice)


class _Solver:
    """Gives the weights under one weighting of the bands, and their relative errors."""

    def __init__(
        self, spectrum: Spectrum, design: Design, n_targets: int, dtype: torch.dtype, tol: float
    ) -> None:
        self._spectrum = spectrum
        self._design = design
        self._dtype = dtype
        self._tol = tol
        # With more targets than axes, it pays to round those and multiply in float32.
        self._may_round = dtype == torch.float32 and n_targets > len(spectrum.values)

    def __call__(self, right_side: Tensor, alphas: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = self._spectrum
        filtered = (spectrum.vectors.T @ right_side).div_(spectrum.values[:, None] + alphas)
        sizes, gains = spectrum.sizes(filtered, alphas)

        def with_rounding(lost: Tensor) -> Tensor:
            return (torch.hypot(spectrum.noise * gains, lost) / sizes).where(gains != 0, 0)

        if self._may_round:
            axes, terms = self._rounded_axes
            # A long sum's rounding grows with the root of its length.
            eps = torch.finfo(torch.float32).eps * (1 + math.sqrt(len(filtered)) / 4)
            errors = with_rounding(eps * (terms @ filtered.square()).sqrt())
            if self._design.read((errors <= self._tol).all()):
                return matmul(filtered.T.float(), axes.T).T, errors
        exact = spectrum.weights(filtered)
        coef = exact.to(self._dtype)
        return coef, with_rounding(self._design.term_norms(exact - coef))

    @functools.cached_property
    def _rounded_axes(self) -> tuple[Tensor, Tensor]:
        """The axes in float32, and what each would add to ‖XW‖² if no terms cancelled."""
        axes = self._spectrum.axes()
        terms = self._design.term_norms(axes).square()
        # Past this, float32 would not hold the axes, or the filtered targets.
        is_in_range = (terms < 1e60) & ((terms > 1e-60) | (self._spectrum.values == 0))
        return axes.float(), terms.where(is_in_range, torch.inf)


class _Answer:
    """The weights of all the targets, which are the only thing that grows with them."""

    def __init__(self, design: Design, alphas: list[float], options: Options) -> None:
        d, k = design.n_features, design.n_targets
        self.coef = torch.empty((k, d), dtype=options.dtype, device=design.device).T
        self.tol = options.request().tol
        self._intercept = design.zeros(k)
        self._errors = torch.zeros(k, dtype=torch.float64, device="cpu")
        self._alphas = torch.tensor(alphas, dtype=torch.float64, device="cpu")
        self._options = options
        self._design = design
        self._notes: dict[str, None] = {}
        self._has_converged = True

    def fill(
        self, solver: _Solver, batch: Design, right_side: Tensor, places: Tensor, start: int
    ) -> Tensor:
        """Solve for these targets of a batch, and return those that need steps."""
        device = batch.device
        width = budget_of(device).piece_values // batch.n_features + 1
        for some in places.split(width):
            here = sent(some, device)
            coef, errors = solver(right_side[:, here], sent(self._alphas[start + some], device))
            self.coef.T.index_copy_(0, start + here, coef.T)
            self._errors[start + some] = errors.cpu()
            if batch.fit_intercept:
                moments = batch.moments
                self._intercept[start + here] = (
                    moments.y_mean[here] - moments.x_mean @ coef.double()
                )
        is_solved = (self._errors[start + places] <= self.tol) & (self._alphas[start + places] > 0)
        return places[~is_solved]

    def refit(
        self,
        batch: StoredDesign,
        places: Tensor,
        start: int,
        weighting: Weighting | None,
        refit: Refit,
    ) -> None:
        data = batch.data
        x = data.x
        scale = torch.ones(batch.n_features, dtype=torch.float64, device="cpu")
        if weighting is not None:
            scale = weighting.of_columns().sqrt()
            x = x.to(batch.device) * sent(scale, batch.device)
        columns = sent(places, data.y.device)
        y = data.y[:, columns] if data.y.ndim == 2 else data.y[:, None] == columns
        options = dataclasses.replace(
            self._options,
            alpha=self._alphas[start + places].tolist(),
            validation=None,
            keeps_held_out=False,
        )
        with forcing(solver="iterative"):
            solution = refit(Data(x, y, data.weight, len(places)), options)
        here = sent(start + places, batch.device)
        self.coef[:, here] = moved(solution.coef * moved(scale, solution.coef)[:, None], self.coef)
        self._intercept[here] = moved(solution.intercept, self._intercept)
        self._errors[start + places] = solution.report.error
        self._has_converged &= solution.report.converged
        self._notes["The spectrum left some targets too few digits: took steps for those."] = None
        self._notes |= dict.fromkeys(solution.report.notes)

    def solution(self, choice: Choice) -> Solution:
        design = self._design
        intercept = self._intercept.to(self.coef.dtype)
        if not design.read(intercept.isfinite().all()):
            raise ValueError(
                f"The solution overflows {intercept.dtype}. Rescale x or y, or fit in float64."
            )
        report = report_of(
            design,
            choice.alphas,
            converged=self._has_converged,
            errors=self._errors.tolist(),
            history=[float(self._errors.max())],
            notes=list(self._notes),
            rank=design.n_features,
            remainder="exact",
            sketch_size=design.n_rows,
            passes=1,
            plan=choice.plan,
        )
        if choice.bands is not None:
            penalties = choice.bands.penalties(choice.alphas)
            report = dataclasses.replace(
                report, alpha=penalties, bands=choice.bands.weightings[0].widths
            )
        return Solution(self.coef, intercept, report)
