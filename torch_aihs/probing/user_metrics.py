"""Scoring a probe's outputs with the user's functions, or with torchmetrics, imported if used."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_aihs.evaluation.functions import (
    Shown,
    call,
    is_lower_better,
    name_of,
    refuse_scorer,
    weights_for,
)
from torch_aihs.evaluation.metrics import Metric as Definition
from torch_aihs.evaluation.metrics import of_function
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.task import Task
from torch_aihs.extraction.modules import parameters_of

_WEIGHT_NAMES = ("weight", "weights", "sample_weight", "sample_weights")


def checked_metrics(metrics: Any) -> Any:
    """Return a function, a fresh copy of a torchmetrics metric, or a dict that holds functions."""
    if _is_function(metrics):
        refuse_scorer("metrics", metrics)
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
    shown = Shown(task, rows.outputs.to(device), y.to(device), weight)
    return _score(checked_metrics(metrics), shown)


def as_metric(metric: Any, task: Task) -> Definition:
    """Wrap a function or a torchmetrics metric that gives one number."""
    metric = checked_metrics(metric)

    def scored(outputs: Tensor, y: Tensor) -> float:
        found = score(metric, task, Predictions.of(outputs, y), False, torch.device("cpu"))
        if isinstance(found, dict) or np.prod(np.shape(found)) != 1:
            raise ValueError(f"metric must give one number, and gave {found!r}. Pick or average.")
        return float(found)

    return of_function(name_of(metric), scored, is_lower_better(metric))


def _score(metrics: Any, rows: Shown) -> Any:
    if isinstance(metrics, dict):
        results = {}
        for name, metric in metrics.items():  # flattened, as a collection's results are
            result = _score(metric, rows)
            results.update(result if isinstance(result, dict) else {name: result})
        return results
    return call(metrics, rows) if _is_function(metrics) else _compute(metrics, rows)


def _compute(metrics: Any, rows: Shown) -> Any:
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
        options |= weights_for(type(metric).__name__, names, weight)
    metrics.update(outputs, y, **options)  # a collection hands each member what it takes
    return metrics.compute()


def _is_function(metric: object) -> bool:
    return callable(metric) and not isinstance(metric, nn.Module | type)


def _wraps(metric: nn.Module) -> bool:
    from torchmetrics import Metric

    return any(isinstance(part, Metric) for part in metric.modules() if part is not metric)


def _is_binary(metric: object) -> bool:
    # torchmetrics' binary metrics share no base class, only a prefix.
    return any(kind.__name__.startswith("Binary") for kind in type(metric).__mro__)
