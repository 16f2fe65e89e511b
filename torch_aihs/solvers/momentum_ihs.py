"""The iterative Hessian sketch with momentum.

Ozaslan, Pilanci and Arıkan, "Iterative Hessian sketch with momentum" (ICASSP 2019), and their code
at github.com/ibrahimkurban/M-IHS.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from torch_aihs.factors.conditioning import probes_like
from torch_aihs.linalg.cg import by_column
from torch_aihs.preconditioners.sketched import Sketched
from torch_aihs.solvers.iterative import Step, System
from torch_aihs.solvers.sketched import SketchedIteration

# A sketch with too few rows has no safe step. With this rate it takes short ones.
_SLOWEST_RATE = 0.95


@dataclass(frozen=True)
class MomentumIHS(SketchedIteration):
    """Polyak's heavy ball, with one fixed sketch. The arguments are those of `IHS`.

    Its step and momentum are the best ones for a Gaussian sketch of m rows, with which the error
    falls by √(d/m) a step. With a penalty, d is the effective dimension. It diverges with a
    much worse sketch, and with a rare unlucky draw of a small one.
    """

    can_diverge = True

    def steps(
        self, system: System, preconditioner: Sketched, coef: Tensor, gradient: Tensor
    ) -> Iterator[Step]:
        # A sketch that has fewer rows than were asked for has all of X.
        size = max(preconditioner.size, getattr(self.sketch, "size", 0))
        momentum = _rate(system, preconditioner, size) ** 2  # β = d/m
        length = (1 - momentum) ** 2  # α = (1 − β)²
        change = system.zeros()
        while True:
            direction = preconditioner.solve(gradient)
            yield coef, gradient, direction
            change = length * direction + momentum * change  # Δx ← αM⁻¹g + βΔx
            coef = coef + change
            gradient = system.gradient(coef)


def _rate(system: System, sketched: Sketched, size: int) -> Tensor:
    """Return √(d/m) and a little more, for each target."""
    dimension = _effective_dimension(system, sketched).clamp(min=1)
    # A draw's extreme singular values scatter by this much, and one that is too small diverges.
    margin = dimension ** (-1 / 6)
    return ((dimension.sqrt() + margin) / size**0.5).clamp(max=_SLOWEST_RATE)


def _effective_dimension(system: System, sketched: Sketched) -> Tensor:
    """Return Hutchinson's estimate of tr(I − alpha·M⁻¹), from random signs."""
    zeros = system.zeros()
    if not any(system._objective.alphas):
        return zeros[:1] + sketched.factor.rank
    probes = [zeros + signs[:, None] for signs in probes_like(zeros).sign().T]
    traces = [by_column(probe, sketched.solve(probe)) for probe in probes]
    return system.n_features - system.alpha * sum(traces) / len(traces)
