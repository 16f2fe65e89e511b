"""Telling the planner about a problem, and listing the plans to try."""

from collections.abc import Iterator

from torch import Tensor

from torch_aihs.fitting.options import Loss, Options
from torch_aihs.fitting.problem import Problem, working_device
from torch_aihs.inputs.data import Data
from torch_aihs.kernels.precision import has_float64
from torch_aihs.kernels.system import Problems
from torch_aihs.planning import planner
from torch_aihs.planning.plan import Plan
from torch_aihs.planning.workload import BatchShape
from torch_aihs.rows.stored import StoredDesign


def plans_for(problem: Problem, direct_failed: bool) -> Iterator[Plan]:
    """Yield the plans in order. A direct solve or a projected search may fail, and no other."""
    options = problem.options
    rows = problem.rows
    if options.loss is not Loss.SQUARED:
        yield problem.logistic.plan
        return
    if options.request().has_bands and (not isinstance(rows, Data) or rows.x.is_sparse):
        raise ValueError("bands needs dense rows. Pass them whole to fit(x, y), or drop it.")
    if not isinstance(rows, Data):
        yield planner.stream_plan(problem.design.n_rows, options.request())
        return
    if not direct_failed and working_device(rows, options) == rows.x.device:
        plan = direct_plan(rows.x, rows.y, rows.weight, rows.n_targets, options)
        if plan is not None:
            yield plan

    design = problem.design
    assert isinstance(design, StoredDesign)
    request = options.request()
    work = design.workload()
    for search in planner.searches_for(work, request):
        if search == "spectrum":
            work = design.in_float64().workload()
        yield planner.least_squares_plan(work, request, search)


def direct_plan(
    x: Tensor, y: Tensor, weight: Tensor | None, n_targets: int, options: Options
) -> Plan | None:
    """Return the plan that solves one problem or a batch whole, if the planner has one."""
    device = x.device
    lie_together = y.device == device and (weight is None or weight.device == device)
    is_all_here = lie_together and options.ranks.size == 1
    if not (is_all_here and has_float64(device)) or x.is_sparse or x.numel() == 0:
        return None
    n, d = x.shape[-2:]
    is_wide = n - options.fit_intercept < d
    batch = BatchShape(x.shape[:-2].numel(), n, d, n_targets, is_wide, options.dtype, device)
    return planner.direct_plan(batch, options.request())


def direct_problems(x: Tensor, y: Tensor, weight: Tensor | None, options: Options) -> Problems:
    """Return a batch in the form that the direct solver takes."""
    alphas = options.alpha
    assert isinstance(alphas, list)
    return Problems(x, y, weight, len(alphas), alphas[0], options.fit_intercept, options.dtype)
