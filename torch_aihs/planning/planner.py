"""Every choice of a search, a solver or a precision that sizes and options can settle."""

import torch

from torch_aihs.kernels import native
from torch_aihs.linalg.stopping import DEFAULT_TOL
from torch_aihs.planning.budget import budget_of, forced
from torch_aihs.planning.costs import CostModel
from torch_aihs.planning.plan import Method, Plan, Route, Search
from torch_aihs.planning.refusals import BYTES_PER_ENTRY
from torch_aihs.planning.workload import BatchShape, Request, Workload

# Below this, torch's overhead for each operation exceeds the whole C++ solve.
_TINY_FLOPS = 6e7

# "auto" leaves out each row in turn up to this many rows, if they or the features are also few.
_LEFT_OUT_ROWS = 4096
_LEFT_OUT_SIDE = 768
# With so few features, a decomposition costs less than a pass, however many rows there are.
_NARROW = 128
# Up to this many, as attention's heads have, problems with the same labels share one search.
_SHARED_SEARCH_FEATURES = 256
_ALPHAS = 16  # about as many as a default grid has

# From so many targets, a search's spectrum also gives the weights.
_MANY_TARGETS = 256

# With fewer rows for each feature, a sketch's steps gain too little.
_LEAST_ROWS_PER_FEATURE = 3
# The numbers of rows to try in each of a sketch's buckets.
_BUCKET_SIZES = sorted({round(1.25**power) for power in range(3, 50)})
# A sketch counts as weak after this many times the predicted steps, and a few more.
_SLACK = {"conjugate": 2, "steepest": 8}
_SPARE_STEPS = 5
_MOST_SKETCHED_STEPS = 100
# A plan that only measures another method's error need give only its first digit.
_MEASURING_TOL = 0.1

# Beyond these principal axes or logits, a sampled Hessian is quicker than the exact one.
_DENSE_AXES = 1536
_DENSE_LOGITS = 1 << 18
# A GPU waits for the host until they are more, and the exact one takes fewer operations.
_DENSE_LOGITS_ON_GPU = 1 << 20
# What the exact one takes at its peak.
_BYTES_PER_VALUE = 32
_BYTES_PER_LOGIT = 160
# A step's Hessian, the next one, and its diagonals.
_WHOLE_HESSIAN_COPIES = 3


def direct_plan(batch: BatchShape, request: Request) -> Plan | None:
    """Return the plan that solves tiny or wide problems whole, or None if they must iterate."""
    asks_for_sketch = request.sketch_size is not None or request.remainder in ("sketch", "ridge")
    asks_for_steps = request.tol == 0 or request.directions == "steepest" or request.shows_steps
    if request.is_published or asks_for_sketch or asks_for_steps:
        return None
    if request.alpha is None or batch.dtype not in DEFAULT_TOL:
        return None
    if forced("solver", "direct") == "iterative":
        return None
    plan = Plan("direct", "direct", torch.float64, batch.n_rows, factor="Cholesky")
    if is_tiny(batch.n_rows, batch.n_features, batch.n_targets):
        return plan
    budget = budget_of(batch.device)
    values = batch.n_rows * batch.n_features
    if not batch.is_wide or BYTES_PER_ENTRY * values > budget.memory:
        return None
    # The kernels form XXᵀ quickly in float32, but take only one problem at a time.
    is_alone = batch.n_problems == 1 or values > budget.cached_values
    # The dual residual bounds the error whatever the factor's, unless the rank is in question.
    may_be_rough = batch.dtype == torch.float32 and request.alpha > 0
    if may_be_rough and is_alone and native.serves(batch.device):
        return plan._replace(precision=torch.float32)
    return plan


def is_tiny(n_rows: int, n_features: int, n_targets: int) -> bool:
    """True if the C++ kernel that solves a whole problem is quicker than torch's operations."""
    short, long = sorted((n_rows, n_features))
    flops = short * long * (short + 6 * n_targets) + 2 * short**3
    return flops <= _TINY_FLOPS and long * (short + n_targets) <= budget_of().cached_values


def stream_plan(n_rows: int, request: Request) -> Plan:
    """Return the plan for statistics, which have no rows left to pass over."""
    search: Search | None = None if request.search is None else "spectrum"
    return Plan("statistics", "statistics", torch.float64, n_rows, search)


def searches_for(work: Workload, request: Request) -> list[Search | None]:
    """Return the least-squares searches to try in turn. The last one cannot fail."""
    if request.search is None:
        return [None]
    is_quicker = not leaves_out_each(work) and work.n_features > _NARROW
    preferred = forced("search", "projected" if is_quicker else "spectrum")
    if request.search == "auto" and preferred == "projected":
        return ["projected", "spectrum"]
    return ["spectrum"]


def leaves_out_each(work: Workload) -> bool:
    """True if "auto" can afford to leave out every row or group in turn, in place of folds."""
    side = min(work.n_rows, work.n_features)
    is_small = work.n_rows <= _LEFT_OUT_ROWS and side <= _LEFT_OUT_SIDE
    return is_small and forced("search", "spectrum") == "spectrum"


def searches_together(n_rows: int, n_features: int) -> bool:
    """True if such problems are so small that a search for each would be mostly overhead."""
    is_small = n_rows <= _LEFT_OUT_ROWS and n_features <= _SHARED_SEARCH_FEATURES
    return is_small and forced("search", "spectrum") == "spectrum"


def problems_per_search(n_rows: int, n_features: int, n_targets: int, device: torch.device) -> int:
    """Return how many such problems to search at a time."""
    return 2 * budget_of(device).cached_values // (n_rows * (n_features + _ALPHAS * n_targets)) + 1


def least_squares_plan(work: Workload, request: Request, search: Search | None) -> Plan:
    """Return the quickest plan that has what is asked for. A search shares its preconditioner."""
    if request.is_published and search != "projected":  # then nothing needs a preconditioner
        return Plan("published", "published", work.precision, work.block_rows, search)
    plan = _with_all_rows(work)._replace(search=search, seed=request.seed)
    if request.has_bands or _has_many_targets(work, request, search):
        return _spectral_plan(plan, work)
    if not work.is_wide:
        # A spectrum is that of XᵀX, which the solver then has for nothing.
        work = work._replace(holds_scatter=work.holds_scatter or search == "spectrum")
        plan = _quickest(plan, work, request)
    if request.is_published:
        return plan._replace(solver="published", route="published")
    if request.remainder == "ridge" and not work.is_wide:
        return plan._replace(route="ridge")  # the planned preconditioner only measures the error
    return plan


def measuring_plan(work: Workload) -> Plan:
    """Return the cheapest plan whose preconditioner can measure the error of another method."""
    request = Request(None, None, False, "auto", None, "conjugate", _MEASURING_TOL, 0, False)
    return least_squares_plan(work, request, search=None)


def logistic_plan(work: Workload, request: Request) -> Plan:
    """Return the plan of Newton's method, with the exact Hessian where that is affordable."""
    can_be_dense = work.n_ranks == 1 and request.sketch_size is None
    wanted = forced("solver", None)
    is_dense = wanted == "dense Newton" or (wanted != "sampled Newton" and _is_dense_quicker(work))
    solver: Method = "dense Newton" if can_be_dense and is_dense else "sampled Newton"
    search: Search | None = None if request.search is None else "path"
    return Plan(solver, "newton", work.precision, work.block_rows, search)


def keeps_whole_hessian(work: Workload) -> bool:
    """True if torch multiplies the rows, so that thinning would save only spare memory."""
    n_logits = work.n_stored // work.n_ranks * work.n_targets
    n_bytes = _WHOLE_HESSIAN_COPIES * n_logits * work.precision.itemsize
    return not native.serves(work.device) and budget_of(work.device).can_keep(n_bytes)


def selected_rows(sketch_size: int, n_features: int) -> int:
    """Return how many of a sketch's rows are A-optimal ones. Past d, more of them gain little."""
    return min(sketch_size // 4, max(n_features, 128))


def _is_dense_quicker(work: Workload) -> bool:
    axes = min(work.n_rows, work.n_features)
    values = work.n_rows * work.n_features
    logits = work.n_rows * work.n_targets
    budget = budget_of(work.algebra_device)
    if axes > _DENSE_AXES:
        return False
    if work.algebra_device.type != "cpu":
        n_bytes = _BYTES_PER_VALUE * values + _BYTES_PER_LOGIT * logits
        return logits <= _DENSE_LOGITS_ON_GPU and n_bytes <= budget.spare_bytes()
    are_axes_few = work.n_rows * axes <= budget.block_values
    return are_axes_few and logits <= _DENSE_LOGITS and values <= budget.copied_values


def _has_many_targets(work: Workload, request: Request, search: Search | None) -> bool:
    """True if the spectrum is at hand or worth making, and steps would cost far more."""
    asks_for_steps = request.tol == 0 or request.shows_steps or request.directions == "steepest"
    is_default = request.remainder in ("auto", "exact") and request.sketch_size is None
    if asks_for_steps or not is_default or request.keeps_factor or work.n_ranks > 1:
        return False
    if request.alpha == 0 or search == "projected" or work.sums_by_class:
        return False
    is_worth_making = work.is_wide and work.n_targets >= work.n_rows
    is_quicker = work.n_targets >= _MANY_TARGETS and (search == "spectrum" or is_worth_making)
    return forced("solver", "spectral" if is_quicker else "iterative") == "spectral"


def _spectral_plan(plan: Plan, work: Workload) -> Plan:
    side = min(work.n_rows, work.n_features)
    width = min(budget_of(work.algebra_device).piece_values // side + 1, work.n_targets)
    return plan._replace(
        solver="spectral", precision=torch.float64, factor="spectral", block_targets=width
    )


def _with_all_rows(work: Workload) -> Plan:
    route: Route = "dual" if work.is_wide else "gram"
    precision = torch.float64 if work.is_wide else work.precision
    return Plan("iterative", route, precision, work.block_rows).with_all_rows(work.n_stored)


def _quickest(exact: Plan, work: Workload, request: Request) -> Plan:
    """Choose between XᵀX and a sketch. A sketch of all the rows is XᵀX."""
    remainder, size = request.remainder, request.sketch_size
    if remainder == "ridge":
        remainder, size = "auto", None
    costs = CostModel(work, request.tol)
    candidates = _exact_plans(exact, work, remainder == "auto", request.tol)
    sketched = [
        exact._replace(
            route="sketch", remainder="sketch", sketch_size=own, in_16_bits=work.has_16_bits
        )
        for own in (_sketch_sizes(work) if size is None else [size])
        if own < work.n_stored and remainder != "exact"
    ]
    if sketched and (remainder == "sketch" or size is not None):
        candidates = sketched
    elif not work.holds_scatter:
        candidates += sketched
    plan = min(candidates, key=costs.seconds)

    if plan.remainder == "sketch":
        if remainder != "auto" or request.tol == 0:  # the sketch was not our choice
            return plan
        most_steps = _SLACK[request.directions] * costs.steps(plan) + _SPARE_STEPS
        return plan._replace(most_steps=min(most_steps, _MOST_SKETCHED_STEPS))
    if plan.search == "projected":
        full = plan._replace(in_16_bits=False)
        if costs.seconds(full) < costs.seconds(plan) + costs.search_seconds():
            return full
    return plan


def _exact_plans(exact: Plan, work: Workload, may_use_float64: bool, tol: float) -> list[Plan]:
    plans = [exact]
    if work.has_16_bits and not work.holds_scatter:
        plans.append(exact._replace(in_16_bits=True))
    # On a CPU, float64 runs at half the rate, and its Gram matrix spares a float32 answer any step.
    is_quick = work.device.type == "cpu" and tol >= DEFAULT_TOL[torch.float32]
    if may_use_float64 and is_quick and work.precision == torch.float32:
        plans.append(exact._replace(precision=torch.float64))
    wanted = forced("precision", None)
    return [plan for plan in plans if plan.precision == wanted] or plans


def _sketch_sizes(work: Workload) -> list[int]:
    n = work.n_stored
    least = _LEAST_ROWS_PER_FEATURE * work.n_features
    sizes = []
    for bucket_size in _BUCKET_SIZES:
        n_buckets = n // bucket_size
        size = n_buckets + selected_rows(n_buckets, work.n_features) + 1
        if size < least:
            break
        if size < n:
            sizes.append(size)
    return sizes or [min(least, n)]
