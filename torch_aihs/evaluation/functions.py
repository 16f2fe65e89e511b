"""Calling a user's metric function, in our order or in scikit-learn's."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torch_aihs.evaluation.task import Task

Function = Callable[..., Any]
# How the names of scikit-learn's metrics end where a lower value is better.
_LOSSES = "_error", "_loss", "_deviance"


class Shown(NamedTuple):
    """What a metric is shown. The outputs are probabilities, scores, or a regression's values."""

    task: Task
    outputs: Tensor
    y: Tensor
    weight: Tensor | None


def call(function: Function, rows: Shown) -> Any:
    """Call function(outputs, y), unless it takes the truth first.

    Then it gets arrays in that order, and as `y_pred`, predicted labels.
    """
    task, outputs, y, weight = rows
    name = name_of(function)
    parameters = list(_parameters(function))
    options = weights_for(name, [own for own in parameters if own == "sample_weight"], weight)
    are_classes = task.name == "classification"
    has_two_classes = are_classes and task.n_outputs == 2
    if not are_classes and task.n_outputs == 1:
        outputs, y = outputs[:, 0], y[:, 0]
    if not takes_truth_first(function):
        is_binary = has_two_classes and name.startswith("binary_")
        return function(outputs[:, 1] if is_binary else outputs, y, **options)

    # Older releases of scikit-learn call a log loss's probabilities y_pred too.
    takes_labels = parameters[1:2] in (["y_pred"], ["y2"], ["labels_pred"])
    if takes_labels and "log_loss" not in name and task.name != "regression":
        outputs = outputs.argmax(1) if are_classes else (outputs > 0.5).long()
    elif has_two_classes:
        outputs = outputs[:, 1]
    arrays = {key: value.cpu().numpy() for key, value in options.items()}
    return function(y.cpu().numpy(), outputs.cpu().numpy(), **arrays)


def takes_truth_first(function: Function) -> bool:
    return _is_scikit_learns(function) or list(_parameters(function))[:1] == ["y_true"]


def is_lower_better(function: Function) -> bool:
    if _is_scikit_learns(function):
        return name_of(function).endswith(_LOSSES)
    return getattr(function, "higher_is_better", True) is False


def for_each_target(function: Function) -> Function:
    """Ask a metric of scikit-learn's for the scores whose mean it would give."""
    averaging = _parameters(function).get("multioutput")
    if averaging is None or str(averaging.default) != "uniform_average":
        return function
    return functools.partial(function, multioutput="raw_values")


def refuse_scorer(argument: str, function: Function) -> None:
    if list(_parameters(function))[:1] == ["estimator"]:
        raise TypeError(
            f"{argument} is a scikit-learn scorer, which needs an estimator. Pass the metric "
            "itself, such as r2_score."
        )


def name_of(function: Function) -> str:
    inner = getattr(function, "func", function)  # of a functools.partial
    return getattr(inner, "__name__", type(inner).__name__)


def weights_for(metric: str, parameters: list[str], weight: Tensor | None) -> dict[str, Tensor]:
    """Pass any weights as the first of these parameters, or refuse a metric that has none."""
    if weight is None:
        return {}
    if not parameters:
        raise ValueError(
            f"{metric} cannot take weights. Use the default metrics, or one that has a "
            "sample_weight argument, or pass weighted=False to count every example once."
        )
    return dict.fromkeys(parameters[:1], weight)


def _is_scikit_learns(function: Function) -> bool:
    module = getattr(getattr(function, "func", function), "__module__", None) or ""
    return module.startswith("sklearn.")


def _parameters(function: Function) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (ValueError, TypeError):  # a built-in
        return {}
