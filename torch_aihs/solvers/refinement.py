"""Iterative refinement, for an M that is A up to rounding. Each pass both steps and measures."""

import math

import torch
from torch import Tensor

from torch_aihs.factors.base import EPS, Preconditioner
from torch_aihs.linalg.cg import ratio
from torch_aihs.linalg.stopping import Measurement, Status, share_left
from torch_aihs.rows.design import Design
from torch_aihs.solvers.descent import Descent

# The share of the tolerance that a bound must meet to stand in for a measurement,
_MARGIN_OF_BOUND = 0.1
# and that the predicted error after one more step must meet, if that step at least halves it.
_MARGIN_OF_STEP = 0.5


def gram_error(design: Design, inverse: Preconditioner, coef: Tensor) -> tuple[Tensor, Tensor]:
    """Return a bound on ‖W − W*‖_A, and ‖W*‖_A, for the solution from a float64 scatter."""
    # Each entry of XᵀX and XᵀY is wrong by a few eps times its columns' norms.
    sizes = design.term_norms(coef) + design.moments.y_squares.sqrt()
    bound = 8 * EPS * math.sqrt(inverse.amplification) * sizes
    norm = (coef * design.scatter().xy).sum(0).clamp(min=0).sqrt()
    return bound, norm


def certify(descent: Descent, inverse: Preconditioner) -> bool:
    """End the descent with no pass, if its start from a float64 scatter is surely good enough."""
    design = descent.design
    has_spare_digits = design.working_dtype != design.dtype and design.holds_scatter
    if not has_spare_digits or inverse.distortion > descent.tol:
        return False
    bound, norm = gram_error(design, inverse, descent.coef)
    errors = design.read(ratio(bound, torch.maximum(norm, bound)) + inverse.distortion)
    if max(errors) > _MARGIN_OF_BOUND * descent.tol:
        return False
    descent.reference = inverse
    descent.norm = norm
    now = Measurement(descent.step, errors, floors=errors)
    return descent.judge(now, None, descent.limits()) is Status.CONVERGED


def refine(descent: Descent, inverse: Preconditioner) -> None:
    """Take unit steps until the stopping rule says otherwise."""
    last = None
    if _needs_second_step(descent, inverse):
        correction, last, now = _measure_twice(descent, inverse)
    else:
        correction, now = descent.measure(inverse)
    while True:
        descent.record(now)
        now = now._replace(refined=True)
        share = share_left(inverse.distortion, now, last)
        predicted = [share * error for error in now.errors]
        is_sure = share < _MARGIN_OF_STEP and max(predicted) <= _MARGIN_OF_STEP * descent.tol
        if is_sure and descent.step < descent.max_iter:  # this last step needs no pass
            descent.advance(descent.coef + correction)
            now = now._replace(errors=predicted)
        if descent.judge(now, last, descent.limits()) is not Status.CONTINUE:
            return
        descent.advance(descent.coef + correction)
        last = now
        correction, now = descent.measure(inverse)


def _needs_second_step(descent: Descent, inverse: Preconditioner) -> bool:
    """True on a device after 16-bit products, where one wait can then report on both steps."""
    is_rough = inverse.distortion == math.inf
    return is_rough and descent.step < descent.max_iter and not descent.design.is_on_host


def _measure_twice(
    descent: Descent, inverse: Preconditioner
) -> tuple[Tensor, Measurement, Measurement]:
    """Measure before and after a step, and also return the next correction."""
    first = descent.sample(inverse)
    descent.advance(descent.coef + first.correction)
    second = descent.sample(inverse)
    before, after = descent.read(inverse, [first, second])
    descent.history[-2] = max(before.errors)
    return second.correction, before, after
