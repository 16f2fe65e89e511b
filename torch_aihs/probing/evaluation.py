"""Scoring each layer's readout on a loader or a `FeatureSet`."""

from typing import Any

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE, Ranks
from torch_aihs.evaluation.intervals import Score, measured
from torch_aihs.evaluation.metrics import checked_metric, metrics_of
from torch_aihs.evaluation.predictions import Predictions, gathered
from torch_aihs.extraction.batches import Say
from torch_aihs.features.contents import Contents
from torch_aihs.inputs.data import require_finite
from torch_aihs.inputs.errors import naming
from torch_aihs.kernels.transfer import moved
from torch_aihs.probing import user_metrics
from torch_aihs.probing.examples import Classes, Examples
from torch_aihs.probing.fitted import Fitted
from torch_aihs.probing.overlap import Sums
from torch_aihs.probing.readout import Readout
from torch_aihs.probing.scoring import Trained, scored_rows
from torch_aihs.probing.task import targets_of


def scored(fitted: Fitted, contents: Contents) -> Contents:
    """Return the contents with each head's scores in place of its features."""
    scores = {
        name: torch.cat(list(map(readout, contents.columns[name].blocks(contents.rows))))
        for name, readout in fitted.by_layer().items()
    }
    return Contents.of(scores, contents.notes, contents.source)


def with_intervals(fitted: Fitted, rows: Examples, metric: str) -> dict[str, Score]:
    """Return each layer's score and interval, with every row counted once."""
    task = fitted.last().task
    definition = checked_metric("metric", metric, task, fitted.last().n_seen)
    rows = rows._replace(weight=None)
    y = targets_of(task, rows, ALONE).y
    found = {}
    for name, readout in fitted.by_layer().items():
        outputs = readout.outputs(moved(rows.features(name), readout.head.weight))
        score, _ = measured(definition, task, Predictions.of(outputs, y, groups=rows.groups))
        rounded = torch.tensor(score.score, dtype=outputs.dtype, device="cpu")  # as by `evaluate`
        found[name] = score._replace(score=float(rounded))
    return found


def rows_to_score(
    fitted: Fitted,
    scores: Contents,
    sums: Sums,
    check: bool,
    expects_each_class: bool,
    ranks: Ranks,
    say: Say,
) -> Examples:
    made = fitted.required_record()
    last = fitted.last()
    report = last.head.report
    trained = Trained(
        task=last.task,
        classes=Classes(made.names, made.declared, made.targets),
        roster=fitted.roster,
        seen=last.offset.cpu().isfinite().nonzero()[:, 0]
        if report and expects_each_class
        else None,
        n_rows=0 if report is None else report.n_rows,
    )
    with naming("evaluating"):
        rows = scored_rows(scores, sums, trained, check, ranks, say)
    with ranks.together():
        if scores.source is not None and scores.source.drops_examples:
            say(
                "This folder lacks the last examples of its loader, which had drop_last=True. "
                "Extract it again, to score them too."
            )
    return rows


def evaluate(
    fitted: Fitted,
    rows: Examples,
    metrics: Any,
    weighted: bool | None,
    per_target: bool,
    ranks: Ranks,
    say: Say,
) -> dict[str, Any]:
    task = fitted.last().task
    extremes = []
    if rows.weight is not None and len(rows.weight):
        extremes = [rows.weight.min().item(), rows.weight.max().item()]
    are_unequal = len(set().union(*ranks.gather(extremes))) > 1
    with ranks.together():
        if weighted is None and are_unequal:
            say(
                "The batches carry weights, which evaluate leaves out. Pass weighted=True to "
                "count them, or weighted=False."
            )
        by_layer = {name: rows.features(name) for name in rows.names}
        for own in by_layer.values():
            require_finite("the probe's output", own, allows_blanks=True)
        require_finite("y", rows.y, allows_blanks=True)
    is_weighted = bool(weighted) and are_unequal
    data = targets_of(task, rows if weighted else rows._replace(weight=None), ranks)
    weight = data.weight if is_weighted else None
    results = {}
    for name, readout in fitted.by_layer().items():
        outputs = readout.outputs(moved(by_layer[name], readout.head.weight))
        numbers = torch.arange(len(outputs), device="cpu") + ranks.count_before(len(outputs))
        everyone = gathered([Predictions.of(outputs, data.y, weight, rows=numbers)], ranks)
        assert everyone is not None
        if metrics is None or are_names(metrics):
            results[name] = _named_metrics(readout, metrics, everyone, per_target, like=outputs)
        else:
            results[name] = user_metrics.score(metrics, task, everyone, is_weighted, outputs.device)
    return results


def checked_metrics(fitted: Fitted, metrics: Any, per_target: bool) -> Any:
    """Check what `evaluate` was given, before the backbone runs."""
    last = fitted.last()
    if are_names(metrics):
        for name in [metrics] if isinstance(metrics, str) else metrics:
            checked_metric("metrics", name, last.task, last.n_seen)
    elif metrics is not None and per_target:
        raise ValueError("per_target is for the default metrics. Have yours return each score.")
    elif metrics is not None:
        return user_metrics.checked_metrics(metrics)
    return metrics


def are_names(metrics: Any) -> bool:
    listed = metrics if isinstance(metrics, list | tuple) else [metrics]
    return bool(listed) and all(isinstance(name, str) for name in listed)


def _named_metrics(
    readout: Readout, names: Any, rows: Predictions, per_target: bool, like: Tensor
) -> Any:
    if isinstance(names, str):
        metric = checked_metric("metrics", names, readout.task, readout.n_seen)
        return moved(
            (metric.of_each if per_target else metric)(rows.outputs, rows.y, rows.shares), like
        )
    names = names or metrics_of(readout.task, readout.n_seen)
    return {name: _named_metrics(readout, name, rows, per_target, like) for name in names}
