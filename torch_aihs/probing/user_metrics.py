"""Scoring a probe's outputs with the user's functions, or with torchmetrics, imported if used."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.task import Task
from torch_aihs.extraction.modules import parameters_of

_WEIGHT_NAMES = ("weight", "weights", "sample_weight", "sample_weights")


class _Rows(NamedTuple):
    """What a metric is shown. The outputs are probabilities, or a regression's values."""

    task: Task
    outputs: Tensor
    y: Tensor
    weight: Tensor | None


def checked_metrics(metrics: Any) -> Any:
    """Return a function, a fresh copy of a torchmetrics metric, or a dict that holds functions."""
    if _is_function(metrics):
        return metrics
    if isinstance(metrics, list | tuple) and any(map(_is_function, metrics)):
        metrics = {getattr(metric, "__name__", type(metric).__name__): metric for metric in metrics}
    if isinstance(metrics, dict) and any(map(_is_function, metrics.values())):
        return {name: checked_metrics(metrics[name]) for name in sorted(metrics)}

    from torchmetrics import Metric, MetricCollection

    if isinstance(metrics, dict):
        metrics = MetricCollection(metrics, compute_groups=False)
    elif isinstance(metrics, list | tuple):
        metrics = MetricCollection(metrics)
    if not isinstance(metrics, Metric | MetricCollection):
        raise TypeError(
            f"metrics must be a torchmetrics metric or a function, or a collection, list or "
            f"dict of them, not {metrics!r}."
        )
    metrics = metrics.clone()
    metrics.reset()
    return metrics


def score(
    metrics: Any, task: Task, rows: Predictions, is_weighted: bool, device: torch.device
) -> Any:
    """Return what the metrics compute from all the ranks' rows, on `device`."""
    dtype = rows.outputs.dtype
    y = rows.y.to(dtype) if task.name == "regression" else rows.y.long()  # MPS takes no float64
    weight = rows.weight.to(dtype).to(device) if is_weighted else None
    shown = _Rows(task, rows.outputs.to(device), y.to(device), weight)
    return _score(checked_metrics(metrics), shown)


def _score(metrics: Any, rows: _Rows) -> Any:
    if isinstance(metrics, dict):
        results = {}
        for name, metric in metrics.items():  # flattened, as a collection's results are
            result = _score(metric, rows)
            results.update(result if isinstance(result, dict) else {name: result})
        return results
    return _call(metrics, rows) if _is_function(metrics) else _compute(metrics, rows)


def _call(function: Callable[..., Any], rows: _Rows) -> Any:
    """Call function(outputs, y), unless it is scikit-learn's or its first argument is `y_true`.

    Then it gets arrays in that order, and as `y_pred`, predicted labels.
    """
    task, outputs, y, weight = rows
    name = getattr(function, "__name__", type(function).__name__)
    parameters = list(parameters_of(function))
    options = _weights_for(name, [own for own in parameters if own == "sample_weight"], weight)
    are_classes = task.name == "classification"
    has_two_classes = are_classes and task.n_outputs == 2
    if not are_classes and task.n_outputs == 1:
        outputs, y = outputs[:, 0], y[:, 0]
    module = getattr(getattr(function, "func", function), "__module__", None) or ""
    is_sklearns = module.startswith("sklearn.")
    if not (is_sklearns or parameters[:1] == ["y_true"]):
        is_binary = has_two_classes and name.startswith("binary_")
        return function(outputs[:, 1] if is_binary else outputs, y, **options)

    if parameters[1:2] in (["y_pred"], ["y2"], ["labels_pred"]) and task.name != "regression":
        outputs = outputs.argmax(1) if are_classes else (outputs > 0.5).long()
    elif has_two_classes:
        outputs = outputs[:, 1]
    arrays = {key: value.cpu().numpy() for key, value in options.items()}
    return function(y.cpu().numpy(), outputs.cpu().numpy(), **arrays)


def _compute(metrics: Any, rows: _Rows) -> Any:
    """Update and compute a torchmetrics metric or collection."""
    from torchmetrics import Metric

    task, outputs, y, weight = rows
    metrics = metrics.to(outputs.device)
    members = [module for module in metrics.modules() if isinstance(module, Metric)]
    for metric in members:  # or it would sync over the default group, whenever there is one
        metric.distributed_available_fn = lambda: False
    leaves = [metric for metric in members if not _wraps(metric)]  # a wrapper takes what these do
    if task.name == "classification" and task.n_outputs == 2 and any(map(_is_binary, leaves)):
        if not all(map(_is_binary, leaves)):
            raise ValueError("metrics mixes binary and multiclass metrics. Evaluate them apart.")
        outputs = outputs[:, 1]
    elif task.n_outputs == 1 and (task.name == "regression" or all(map(_is_binary, leaves))):
        outputs, y = outputs[:, 0], y[:, 0]

    options: dict[str, Tensor] = {}
    for metric in metrics.values() if hasattr(metrics, "values") else [metrics]:
        names = [name for name in parameters_of(metric.update) if name in _WEIGHT_NAMES]
        options |= _weights_for(type(metric).__name__, names, weight)
    metrics.update(outputs, y, **options)  # a collection hands each member what it takes
    return metrics.compute()


def _weights_for(metric: str, parameters: list[str], weight: Tensor | None) -> dict[str, Tensor]:
    """Pass any weights as the first of these parameters, or refuse a metric that has none."""
    if weight is None:
        return {}
    if not parameters:
        raise ValueError(
            f"{metric} cannot take weights. Use the default metrics, or one that has a "
            "sample_weight argument, or pass weighted=False to count every example once."
        )
    return dict.fromkeys(parameters[:1], weight)


def _is_function(metric: object) -> bool:
    return callable(metric) and not isinstance(metric, nn.Module | type)


def _wraps(metric: nn.Module) -> bool:
    from torchmetrics import Metric

    return any(isinstance(part, Metric) for part in metric.modules() if part is not metric)


def _is_binary(metric: object) -> bool:
    # torchmetrics' binary metrics share no base class, only a prefix.
    return any(kind.__name__.startswith("Binary") for kind in type(metric).__mro__)
