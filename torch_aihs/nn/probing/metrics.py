"""Scoring a probe's outputs with torchmetrics, which is imported only here and only when used."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_aihs.nn.probing.task import Task
from torch_aihs.problem.ranks import ALONE, Ranks

if TYPE_CHECKING:
    from torchmetrics import Metric, MetricCollection


def checked_metrics(metrics: Any, task: Task) -> "Metric | MetricCollection":
    """A fresh copy of the user's metrics, whose own state stays as it is, or the defaults."""
    from torchmetrics import Metric, MetricCollection

    metrics = _defaults(task) if metrics is None else metrics
    if isinstance(metrics, dict | list | tuple):
        metrics = MetricCollection(metrics)
    if not isinstance(metrics, Metric | MetricCollection):
        raise TypeError(
            f"metrics must be a torchmetrics metric, or a collection, list or dict of them, not "
            f"{metrics!r}."
        )
    metrics = metrics.clone()
    metrics.reset()
    return metrics


def score(metrics: Any, task: Task, outputs: Tensor, y: Tensor, ranks: Ranks) -> Any:
    """`outputs` are probabilities, or a regression's predictions."""
    from torchmetrics import Metric

    if 0 in ranks.gather(len(y)):  # many metrics can neither take nor sync an empty share
        shares = [share for share in ranks.gather((outputs.cpu(), y.cpu())) if len(share[1])]
        outputs, y = (torch.cat(parts).to(y.device) for parts in zip(*shares, strict=True))
        ranks = ALONE
    with ranks.together():
        metrics = checked_metrics(metrics, task).to(outputs.device)
        members = [module for module in metrics.modules() if isinstance(module, Metric)]
        for metric in members:
            # Left alone, a metric would sync over the default group whenever there is one.
            metric.process_group = ranks.group
            metric.distributed_available_fn = lambda: ranks.size > 1
        if task.name == "classification" and task.n_outputs == 2 and any(map(_is_binary, members)):
            if not all(map(_is_binary, members)):
                raise ValueError(
                    "metrics mixes binary and multiclass metrics. Evaluate them apart."
                )
            outputs = outputs[:, 1]
        elif task.name != "classification" and task.n_outputs == 1:
            single = task.name == "regression" or all(map(_is_binary, members))
            outputs, y = (outputs[:, 0], y[:, 0]) if single else (outputs, y)
        metrics.update(outputs, y.to(outputs.dtype) if task.name == "regression" else y.long())
    result = metrics.compute()
    for metric in members:
        # A metric lives until the next collection, and would keep the group's threads alive.
        metric.process_group, metric.distributed_available_fn = None, lambda: False
    return result


def _is_binary(metric: object) -> bool:
    # torchmetrics' binary metrics share no base class, only a prefix.
    return any(kind.__name__.startswith("Binary") for kind in type(metric).__mro__)


def _defaults(task: Task) -> "dict[str, Metric]":
    from torchmetrics import classification, regression

    k = task.n_outputs
    if task.name == "classification":
        return {
            "accuracy": classification.MulticlassAccuracy(k, average="micro"),
            "calibration_error": classification.MulticlassCalibrationError(k),
        }
    if task.name == "regression":
        return {"mse": regression.MeanSquaredError(), "r2": regression.R2Score()}
    if k == 1:
        return {
            "average_precision": classification.BinaryAveragePrecision(),
            "f1": classification.BinaryF1Score(),
        }
    return {
        "average_precision": classification.MultilabelAveragePrecision(k),
        "f1": classification.MultilabelF1Score(k),
    }
