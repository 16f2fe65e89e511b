"""What a least-squares plan would cost, in seconds."""

import math

import torch

from torch_aihs.planning.plan import Plan
from torch_aihs.planning.rates import rates_of
from torch_aihs.planning.workload import Workload

# The steps of refinement that follow a Gram matrix of all the rows, on average.
_REFINEMENTS = 0.3
_REFINEMENTS_OF_16_BITS = 2
_PASSES_OF_SEARCH = 7
# Rounding a row to 16 bits costs as much as so many more columns.
_ROUNDING_COLUMNS = 128
# Triangular solves with fewer targets than this are bound by memory, and take as long.
_LEAST_TARGETS = 4


class CostModel:
    """The times of plans for one workload, which is to be solved to the error `tol`."""

    def __init__(self, work: Workload, tol: float) -> None:
        self._work = work
        self._tol = max(tol, torch.finfo(work.precision).eps)
        self._rates = rates_of(work)
        self._read = work.n_stored * work.n_features / self._rates.read

    def seconds(self, plan: Plan) -> float:
        gram = self._gram_seconds(plan)
        if plan.precision != self._work.precision:  # a float32 answer then needs no refinement
            return self._read + 2 * gram + self._solve_seconds()

        if plan.remainder == "sketch":
            set_up = self._work.n_stored * self._work.n_features / self._rates.sketch + gram
        else:
            set_up = 0.0 if self._work.holds_scatter else self._read + gram
        return set_up + (self.steps(plan) + 1) * self._step_seconds()

    def search_seconds(self) -> float:
        """Return the time of the passes that a search makes unless it has XᵀX in full precision."""
        return _PASSES_OF_SEARCH * self._step_seconds()

    def steps(self, plan: Plan) -> float:
        """Predict a sketch's steps. With m rows, each leaves √(d/m) of the error, or less."""
        if plan.remainder == "exact":
            return _REFINEMENTS_OF_16_BITS if plan.in_16_bits else _REFINEMENTS
        work = self._work
        size = plan.sketch_size
        rate = math.sqrt(work.n_features / size * (1 - size / work.n_stored))
        if rate >= 1:
            return math.inf
        return max(math.log(self._tol / rate) / math.log(rate), 1)

    def _solve_seconds(self) -> float:
        work = self._work
        return 8 * work.n_features**2 * max(work.n_targets, _LEAST_TARGETS) / self._rates.algebra

    def _step_seconds(self) -> float:
        work = self._work
        columns = work.n_targets + self._rates.idle_targets
        multiply = 4 * work.n_stored * work.n_features * columns / self._rates.fused
        # The first two partly overlap.
        return math.hypot(self._read, multiply) + self._solve_seconds() + self._rates.latency

    def _gram_seconds(self, plan: Plan) -> float:
        work = self._work
        columns = work.n_features
        if not (work.sums_by_class and plan.remainder == "exact"):
            columns += 2 * work.n_targets
        rate = self._rates.gram
        if work.has_half_scatter and plan.remainder != "exact":  # a sketch's rows are float32
            rate /= self._rates.speedup_of_16_bits
        if plan.in_16_bits:
            columns += _ROUNDING_COLUMNS
            rate *= self._rates.speedup_of_16_bits
        return plan.sketch_size * work.n_features * columns / rate
