"""The matrix that stands in for XᵀX, formed as a plan says."""

from typing import NamedTuple

from torch import Tensor

from torch_aihs.factors.factor import Factor, GramFactor, KernelFactor
from torch_aihs.planning.plan import Plan
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.rows.wide import weighted_targets
from torch_aihs.sketches.selection import hashed_scatter


class Approximation(NamedTuple):
    """The factor of a sketch or of all the rows, and the right side of its own equations."""

    factor: Factor
    right_side: Tensor


def approximate(design: StoredDesign, plan: Plan) -> Approximation:
    if design.is_wide:
        return Approximation(KernelFactor(design), weighted_targets(design))
    has_all_rows = plan.remainder == "exact"
    if has_all_rows:
        scatter = design.scatter(plan.in_16_bits)
    else:
        scatter = hashed_scatter(design, plan.sketch_size, plan.in_16_bits, plan.seed)
    # Read only now: the first pass moves to float64 when the values are too large or small.
    rounding = design.arithmetic.scatter_rounding(plan.in_16_bits, has_all_rows)
    return Approximation(GramFactor(design, scatter.xx, rounding, has_all_rows), scatter.xy)
