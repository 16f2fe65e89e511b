"""A logistic fit, from checked rows to coefficients and a report."""

import dataclasses
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_aihs.inputs.targets import OutputCounts
from torch_aihs.linalg.cg import ratio
from torch_aihs.linalg.stopping import (
    DEFAULT_GAP,
    USELESS,
    Limits,
    NewtonStep,
    Status,
    decide_newton,
    has_converged,
    looks_finished,
)
from torch_aihs.objectives.logistic import Logistic
from torch_aihs.planning.plan import Plan
from torch_aihs.preconditioners.principal import PrincipalRows, factorisation_for
from torch_aihs.rows.logits import intercept_at, largest_logit_gap, point_of
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.sketches.thinning import Importance
from torch_aihs.solvers.aopt_ihs import AoptIHS
from torch_aihs.solvers.dense_newton import DenseNewton
from torch_aihs.solvers.newton import Newton
from torch_aihs.solvers.report import Report, report_of, warn_of_accuracy

_DEFAULT_MAX_ITER = 200
# The bias of a class that never occurs, whose best one is −∞. The others' logits sum to zero, so
# its probability is below e⁻⁵⁰ for any input.
_NEVER_BIAS = -50.0
_SEPARABLE = (
    "The classes are separable, wholly or in part, so with alpha=0 no finite answer exists: the "
    "loss keeps falling as the weights grow. Pass a positive alpha, or alpha='auto'."
)


@dataclasses.dataclass
class _Run:
    """The record of one `solve`."""

    alphas: list[float]  # of every output
    tol: float
    gaps: list[float]  # of each problem whose outputs vary
    history: list[float] = dataclasses.field(default_factory=lambda: [1.0])
    notes: list[str] = dataclasses.field(default_factory=list)
    status: Status = Status.CONVERGED


class LogisticFit:
    """The rows of one fit. Each `solve` starts from the one before.

    The design holds only the outputs that vary. The others get zero weights, and a bias that
    settles them.
    """

    _run: _Run

    def __init__(
        self,
        design: StoredDesign,
        counts: OutputCounts,
        is_softmax: bool,
        solver: AoptIHS,
        plan: Plan,
        progress: bool,
    ) -> None:
        self.design = design
        self.plan = plan
        self.counts = counts
        self.is_softmax = is_softmax
        self.n_outputs = len(counts.ones)
        self._solver = solver
        self._progress = progress
        self._varying = counts.varies.nonzero()[:, 0].to(design.device)
        self.is_small = plan.solver == "dense Newton" and len(self._varying) > 0
        self._sampled: Newton | None = None
        self._dense: DenseNewton | None = None
        self._is_dense = False  # whether that found the present point
        self._masses: Tensor | None = None
        self._doubts_start = False

        design.find_moments()
        self._point = design.zeros(design.n_features + 1, design.n_targets)
        self._point[-1] = self.prior_of(counts)
        self._prior_point = self._point
        always = 0.0 if is_softmax else -_NEVER_BIAS
        self._settled_bias = torch.full_like(counts.ones, always).to(design.device)
        self._settled_bias.masked_fill_((counts.ones == 0).to(design.device), _NEVER_BIAS)

    def start_from(
        self, coef: Tensor, intercept: Tensor, like: "LogisticFit | None" = None
    ) -> None:
        """Set the start. `like` is a fit of nearly the same rows, whose curvature is reused."""
        if like is not None and not torch.equal(self._varying, like._varying):
            return
        if not self.design.fit_intercept:
            intercept = torch.zeros_like(intercept)
        self._point = self._point_of(coef, intercept)
        self._doubts_start = like is None
        self._masses = None if like is None else like._masses

    def tolerance(self, looseness: float) -> float:
        asked = self._solver.tol
        return looseness * (DEFAULT_GAP[self.design.dtype] if asked is None else asked)

    def limits(self, tol: float, steps_taken: int = 0) -> Limits:
        max_iter = _DEFAULT_MAX_ITER if self._solver.max_iter is None else self._solver.max_iter
        return Limits(tol, max_iter - steps_taken, self.design.eps)

    def solve(self, alphas: list[float], looseness: float = 1) -> None:
        """Minimise, to `looseness` times the tolerance. A loose fit's gap is only estimated."""
        n_problems = 1 if self.is_softmax else len(self._varying)
        run = self._run = _Run(alphas, self.tolerance(looseness), gaps=[0.0] * n_problems)
        if not len(self._varying):
            return
        alphas = [alphas[output] for output in self._varying.tolist()]
        if self._doubts_start:
            self._drop_bad_start(alphas)
        self._is_dense = self.is_small and min(alphas) > 0
        if self._is_dense:
            self._descend_densely(alphas, confirms=looseness == 1)
            return
        self._descend(alphas, confirms=looseness == 1)
        in_float64 = self.design.in_float64()
        if run.status in (Status.FLOOR, Status.STALLED) and in_float64 is not self.design:
            run.notes.append("float32 passes could not reach the tolerance: used float64.")
            self.design = in_float64
            self._descend(alphas, confirms=looseness == 1)

    def rows_for(self, alpha: float, tol: float, is_shared: bool) -> PrincipalRows:
        """Return the rows on their principal axes, which a search's fits share."""
        factorisation = factorisation_for(self.design, alpha, tol, is_shared)
        if self._dense is None or self._dense.rows.factorisation < factorisation:
            rows = PrincipalRows(self.design, factorisation)
            self._dense = DenseNewton(self.design, rows, self.is_softmax)
        return self._dense.rows

    def prior_of(self, counts: OutputCounts) -> Tensor:
        """Return the varying outputs' best biases for weights of zero."""
        if not self.design.fit_intercept or not len(self._varying):
            return self.design.zeros(self.design.n_targets)
        log_ones = counts.ones[counts.varies].log()
        others = log_ones.mean() if self.is_softmax else counts.zeros[counts.varies].log()
        return (log_ones - others).to(self.design.device)

    def prior_logits(self) -> Tensor:
        """Return the intercept that goes with weights of zero."""
        return self.of_every_output(self._prior_point[:-1], self._prior_point[-1])[1]

    def of_every_output(self, coef: Tensor, intercept: Tensor) -> tuple[Tensor, Tensor]:
        """Add the settled outputs to the weights and intercept of those that vary."""
        if len(self._varying) == self.n_outputs:
            return coef, intercept
        all_coef = self.design.zeros(len(coef), self.n_outputs)
        all_intercepts = self._settled_bias.clone()
        if len(self._varying):
            all_coef[:, self._varying] = coef
            all_intercepts[self._varying] = intercept
        return all_coef, all_intercepts

    def coefficients(self, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        """Return every output's weights, and the intercept that suits them once rounded."""
        design = self.design
        point = design.agreed(self._point).clone()
        point[:-1] = point[:-1].to(dtype).double()
        coef, intercept = self.of_every_output(
            point[:-1], design.agreed(intercept_at(design, point))
        )
        return coef.to(dtype), intercept.to(dtype)

    def report(self, coef: Tensor, intercept: Tensor) -> Report:
        """Report on these rounded coefficients, and warn if they fall short."""
        if not (coef.isfinite().all() and intercept.isfinite().all()):
            raise ValueError(
                f"The solution overflows {coef.dtype}. Rescale x, raise alpha, or fit in float64."
            )
        run = self._run
        gaps = self._gaps_after_rounding(coef, intercept)
        notes = list(run.notes)
        n_settled = self.n_outputs - len(self._varying)
        if n_settled:
            notes.append(f"{n_settled} of the outputs never vary in y, and have only a bias.")
        converged = self._verdict(max(gaps), coef.dtype, notes)
        return report_of(
            self.design,
            run.alphas,
            converged=converged,
            errors=gaps,
            history=run.history,
            notes=notes,
            rank=None,
            remainder=None,
            sketch_size=self._sketch_size(),
            passes=self.design.passes + (0 if self._dense is None else self._dense.passes),
            plan=self._final_plan(),
        )

    def _final_plan(self) -> Plan:
        """Return the plan that was followed. Only the sampled Hessian serves with no penalty."""
        plan = self.plan._replace(precision=self.design.working_dtype)
        return plan if self._is_dense else plan._replace(solver="sampled Newton")

    def _sketch_size(self) -> int:
        if self._is_dense:
            return self.design.n_rows
        return 0 if self._sampled is None else min(self._sampled.blocks.size, self.design.n_rows)

    def _drop_bad_start(self, alphas: list[float]) -> None:
        """Drop a start that is worse than none, as one from features in other units can be."""
        objective = Logistic(self.design, alphas, self.is_softmax)
        given, prior = (objective.evaluate(at).value for at in (self._point, self._prior_point))
        self._point = self._point.where(self.design.agreed(given <= prior), self._prior_point)
        self._doubts_start = False

    def _descend_densely(self, alphas: list[float], confirms: bool) -> None:
        design = self.design
        self.rows_for(min(alphas), self._run.tol, is_shared=not confirms)
        dense = self._dense
        assert dense is not None
        coef = self._point[:-1]
        dense.start_from(
            coef, (intercept_at(design, self._point) + design.moments.x_mean @ coef)[None]
        )
        self._follow(dense.steps(alphas, self._run.tol, confirms), True, excess=math.inf)
        (coef,), (at_mean,) = dense.coefficients()
        self._point = point_of(design, coef, at_mean - design.moments.x_mean @ coef)

    def _descend(self, alphas: list[float], confirms: bool) -> None:
        design = self.design
        if self._sampled is None:
            self._sampled = Newton(self._point, Importance.of(design), self._solver.sketch_size)
        newton = self._sampled
        newton.point = self._point
        newton.masses = self._masses
        is_penalised = 0 not in alphas
        # With a penalty the logits surely stop, so there is no hurry to call them unbounded.
        excess = math.inf if is_penalised else max(design.gathered(float(newton.importance.excess)))
        objective = Logistic(design, alphas, self.is_softmax)
        tol = self._run.tol

        def logit_change(gaps: list[float]) -> float:
            """Measure how far the last step moved the rows that could hide a gap, by passes."""
            if is_penalised:
                return newton.largest_slide(tol) if confirms and max(gaps) <= tol else 0.0
            if not looks_finished(gaps, tol):
                return 0.0
            return largest_logit_gap(design, newton.direction, self.is_softmax)

        def steps() -> Iterator[NewtonStep]:
            for now in newton.steps(objective, self._run.tol, confirms):
                value = newton.at.value[0]
                # One row on the wrong side would cost more than a whole unpenalised problem's loss.
                is_free = objective.alpha[: len(value)] == 0
                if not is_penalised and design.read((is_free & (value < least_mistake)).any()):
                    self._run.gaps = now.claimed
                    self._run.status = Status.UNBOUNDED
                    return
                yield NewtonStep(now, design.read(value.log().sum()), logit_change(now.claimed))

        least_mistake = self.counts.least_mistake
        self._follow(steps(), is_penalised, excess)
        self._point = newton.point
        self._masses = newton.masses
        newton.blocks.release()

    def _follow(self, steps: Iterator[NewtonStep], is_penalised: bool, excess: float) -> None:
        run = self._run
        limits = self.limits(run.tol, steps_taken=len(run.history) - 1)
        taken: list[NewtonStep] = []
        hidden = not self._progress
        with tqdm(desc="Newton", unit="step", disable=hidden, leave=False, delay=2) as bar:
            for step in steps:
                run.gaps = step.measurement.claimed
                run.history.append(max(run.gaps))
                bar.set_postfix(gap=f"{run.history[-1]:.0e}", refresh=False)
                bar.update()
                taken.append(step)
                run.status = decide_newton(taken, limits, is_penalised, excess)
                if run.status is not Status.CONTINUE:
                    return

    def _point_of(self, coef: Tensor, intercept: Tensor) -> Tensor:
        varying = self._varying
        return point_of(self.design, coef[:, varying].double(), intercept[varying].double())

    def _gaps_after_rounding(self, coef: Tensor, intercept: Tensor) -> list[float]:
        """Return one gap for a softmax, or else one for each output."""
        design = self.design
        gaps = design.zeros(1 if self.is_softmax else self.n_outputs)
        if len(self._varying):
            problems = slice(None) if self.is_softmax else self._varying
            rise = self._relative_rise(self._point_of(coef, intercept))
            gaps[problems] = design.tensor(self._run.gaps) + rise
        return design.read(gaps)

    def _relative_rise(self, rounded: Tensor) -> Tensor:
        """Return how far rounding raised each problem's objective, relative to its value."""
        alphas = [self._run.alphas[output] for output in self._varying.tolist()]
        if self._is_dense:  # on the rows themselves, so that it also shows an error in their axes
            assert self._dense is not None
            objective = Logistic(self.design.in_float64(), alphas, self.is_softmax)
            found = self._dense.values()
            return ratio(objective.evaluate(rounded).value[0] - found, found).clamp(min=0)
        assert self._sampled is not None
        objective = Logistic(self.design, alphas, self.is_softmax)
        at = self._sampled.at
        lost = rounded - at.point
        return ratio(objective.inner(lost, objective.hessian_product(at, lost)) / 2, at.value)[0]

    def _verdict(self, gap: float, dtype: torch.dtype, notes: list[str]) -> bool:
        """True if the fit converged. Warn, and append to `notes`, where there is more to say."""
        run = self._run
        if run.status is Status.UNBOUNDED:
            notes.append(_SEPARABLE)
            warn_of_accuracy(_SEPARABLE)
            return False
        if not has_converged(run.status, self._solver.tol):
            if run.tol > 0:
                outcome = f"Newton's method {run.status.value} at step {len(run.history) - 1}"
                notes.append(f"{outcome}.")
                warn_of_accuracy(
                    f"{outcome}, with an estimated gap of {gap:.1e} against tol={run.tol:.1e}. "
                    "Raise max_iter, tol or alpha."
                )
            return False
        if gap > USELESS:
            warn_of_accuracy(
                f"Rounding in {dtype} leaves an error of {gap:.1e} in the objective. "
                "Centre x, raise alpha, or fit in float64."
            )
            return False
        if gap > max(run.tol, 2 * max(run.gaps, default=0)):
            notes.append(f"Rounding the answer to {dtype} sets the gap.")
        return True
