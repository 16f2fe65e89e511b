"""`lstsq` as an operator that `torch.compile` and `torch.export` do not look inside."""

import itertools
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._compile import _disable_dynamo

from torch_aihs.autodiff.implicit import input_gradients
from torch_aihs.fitting.batch import Inputs, fit_inputs
from torch_aihs.fitting.options import Loss, check_options
from torch_aihs.fitting.path import Fit
from torch_aihs.fitting.solution import Solution
from torch_aihs.planning.refusals import require_problems
from torch_aihs.solvers import AoptIHS
from torch_aihs.solvers.adjoint import Needs

# Exported programs hold these names and this schema.
_FORWARD = "torch_aihs::lstsq"
_BACKWARD = "torch_aihs::lstsq_backward"
_SCHEMA = (
    "Tensor x, Tensor y, Tensor? weight, Tensor? alpha, bool fit_intercept, ScalarType dtype, "
    "int? sketch_size, str remainder, float? ridge, str directions, float? tol, int? max_iter"
)
_N_TENSORS = 4

# A graph passes only tensors, so reports wait here for as long as the tensor of their number lives.
_WAITING: dict[int, dict[str, Any]] = {}
_NUMBERS = itertools.count()


class _Arguments(NamedTuple):
    """Those of the schema."""

    x: Tensor
    y: Tensor
    weight: Tensor | None
    alpha: Tensor | None  # None for "auto"
    fit_intercept: bool
    dtype: torch.dtype
    sketch_size: int | None
    remainder: Any
    ridge: float | None
    directions: Any
    tol: float | None
    max_iter: int | None


class _Deferred:
    """Stands in for a compiled call's `report` or `reports`."""

    def __init__(self, ticket: Tensor, field: str) -> None:
        self._ticket = ticket
        self._field = field

    def _value(self) -> Any:
        return _WAITING[int(self._ticket)][self._field]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._value(), name)

    def __getitem__(self, index: Any) -> Any:
        return self._value()[index]

    def __len__(self) -> int:
        return len(self._value())

    def __repr__(self) -> str:
        return repr(self._value())


def traced(
    inputs: Inputs, alpha: Any, fit_intercept: bool, dtype: torch.dtype, solver: AoptIHS
) -> Solution:
    if isinstance(alpha, str):
        alpha = None
    elif not isinstance(alpha, Tensor):
        alpha = torch.tensor(alpha, dtype=torch.float64, device="cpu")
    coef, intercept, ticket = _operator(
        inputs.x,
        inputs.y,
        inputs.weight,
        alpha,
        bool(fit_intercept),
        dtype,
        solver.sketch_size,
        solver.remainder,
        solver.ridge,
        solver.directions,
        solver.tol,
        solver.max_iter,
    )
    report: Any = _Deferred(ticket, "report")
    reports: Any = _Deferred(ticket, "reports")
    return Solution(coef, intercept, report, reports)


def _fit(given: _Arguments, differentiable: bool) -> Fit:
    require_problems(given.x, given.y)
    solver = AoptIHS(
        given.sketch_size, given.remainder, given.ridge, given.directions, given.tol, given.max_iter
    )
    options = check_options(
        Loss.SQUARED,
        "auto" if given.alpha is None else given.alpha,
        solver,
        n_features=given.x.shape[-1],
        n_targets=given.y.shape[-1],
        fit_intercept=given.fit_intercept,
        dtype=given.dtype,
        device=None,
        differentiable=differentiable,
    )
    return fit_inputs(Inputs(given.x, given.y, given.weight), options)


def _forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    solution = _fit(_Arguments(*arguments), differentiable=False).solution
    number = next(_NUMBERS)
    ticket = torch.tensor(number, device="cpu")
    _WAITING[number] = {"report": solution.report, "reports": solution.reports}
    weakref.finalize(ticket.untyped_storage(), _WAITING.pop, number)
    return _fresh(solution.coef), _fresh(solution.intercept), ticket


def _backward(
    of_coef: Tensor, of_intercept: Tensor, needs: list[bool], *arguments: Any
) -> list[Tensor]:
    """Solve again, because a compiled graph may have reused the forward pass's memory."""
    pull_back = _fit(_Arguments(*arguments), differentiable=True).pull_back
    assert pull_back is not None
    inputs = arguments[:_N_TENSORS]
    gradients = input_gradients(pull_back, inputs, of_coef, of_intercept, Needs(*needs))
    return [_fresh(gradient) for gradient in gradients if gradient is not None]


def _fresh(values: Tensor) -> Tensor:
    return values.clone(memory_format=torch.contiguous_format)


def _fake_forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    given = _Arguments(*arguments)
    *batch, _, d = given.x.shape
    k = given.y.shape[-1]
    coef = given.x.new_empty((*batch, d, k), dtype=given.dtype)
    intercept = given.x.new_empty((*batch, k), dtype=given.dtype)
    return coef, intercept, torch.empty((), dtype=torch.int64, device="cpu")


def _fake_backward(_: Tensor, __: Tensor, needs: list[bool], *arguments: Any) -> list[Tensor]:
    return [part.new_empty(part.shape) for part in itertools.compress(arguments, needs)]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs[:_N_TENSORS])
    ctx.options = inputs[_N_TENSORS:]


def _differentiate(ctx: Any, of_coef: Tensor, of_intercept: Tensor, _: Tensor) -> tuple[Any, ...]:
    if torch.is_grad_enabled():
        raise RuntimeError(
            "A compiled or exported lstsq has no second derivative. Call it eagerly."
        )
    needs = list(ctx.needs_input_grad[:_N_TENSORS])
    arguments = *ctx.saved_tensors, *ctx.options
    gradients = iter(torch.ops.torch_aihs.lstsq_backward(of_coef, of_intercept, needs, *arguments))
    return tuple(next(gradients) if is_needed else None for is_needed in ctx.needs_input_grad)


torch.library.define(_FORWARD, f"({_SCHEMA}) -> (Tensor, Tensor, Tensor)")
torch.library.define(
    _BACKWARD, f"(Tensor of_coef, Tensor of_intercept, bool[] needs, {_SCHEMA}) -> Tensor[]"
)
# As in torch.library.custom_op: after a graph break, the compiler must not trace these bodies.
torch.library.impl(_FORWARD, "default", _disable_dynamo(_forward))
torch.library.impl(_BACKWARD, "default", _disable_dynamo(_backward))
torch.library.register_fake(_FORWARD, _fake_forward)
torch.library.register_fake(_BACKWARD, _fake_backward)
torch.library.register_autograd(_FORWARD, _differentiate, setup_context=_save)
_operator = torch.ops.torch_aihs.lstsq.default
