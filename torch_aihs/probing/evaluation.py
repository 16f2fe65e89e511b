"""Scoring each layer's readout on a loader or a `FeatureSet`."""

import functools
from typing import Any, NamedTuple

import torch

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.evaluation.intervals import chance_of, measured
from torch_aihs.evaluation.metrics import Metric, checked_metric, metrics_of
from torch_aihs.evaluation.predictions import Predictions, gathered
from torch_aihs.extraction.batches import Say
from torch_aihs.features.contents import Contents
from torch_aihs.inputs.data import require_finite
from torch_aihs.inputs.errors import naming
from torch_aihs.kernels.transfer import moved
from torch_aihs.probing import dense, user_metrics
from torch_aihs.probing.dense import Tallier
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


class Asked(NamedTuple):
    """What `evaluate` is to give. `tallier` scores every pixel, in place of the drawn ones."""

    metrics: Any
    weighted: bool | None
    per_target: bool
    interval: bool
    tallier: Tallier | None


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
    fitted: Fitted, rows: Examples, asked: Asked, ranks: Ranks, say: Say
) -> dict[str, Any]:
    metrics, weighted, _, _, tallier = asked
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
    if metrics is None and dense.pixels_of(fitted) is not None:
        metrics = dense.metrics_of(task, torch.cat(ranks.gather(data.y)))
    numbers = torch.arange(len(data.y), device="cpu") + ranks.count_before(len(data.y))
    results = {}
    for name, readout in fitted.by_layer().items():
        outputs = moved(by_layer[name], readout.head.weight)
        outputs = readout.outputs(outputs) if tallier is None else outputs
        everyone = gathered([Predictions.of(outputs, data.y, weight, rows.groups, numbers)], ranks)
        assert everyone is not None
        if metrics is not None and not are_names(metrics):
            results[name] = user_metrics.score(metrics, task, everyone, is_weighted, outputs.device)
            continue
        images = (
            None if tallier is None else gathered([tallier.rows(name, rows, weight, ranks)], ranks)
        )
        score = functools.partial(_named_metric, readout, everyone, images, asked)
        names = metrics or metrics_of(task, readout.n_seen)
        results[name] = score(names) if isinstance(names, str) else {it: score(it) for it in names}
    return results


def checked(fitted: Fitted, asked: Asked) -> Asked:
    """Check what `evaluate` was given, before the backbone runs."""
    last = fitted.last()
    metrics = asked.metrics
    if asked.per_target and asked.interval:
        raise ValueError("interval is that of the mean score, and not per_target. Drop one.")
    if asked.tallier is not None:
        dense.require_named(metrics, dense.metrics_of(last.task))
    elif are_names(metrics):
        for name in [metrics] if isinstance(metrics, str) else metrics:
            _metric_of(name, last)
    elif metrics is not None and (asked.per_target or asked.interval):
        raise ValueError("per_target and interval are for the default metrics. Name one of those.")
    elif metrics is not None:
        return asked._replace(metrics=user_metrics.checked_metrics(metrics))
    return asked


def are_names(metrics: Any) -> bool:
    listed = metrics if isinstance(metrics, list | tuple) else [metrics]
    return bool(listed) and all(isinstance(name, str) for name in listed)


def _metric_of(name: str, readout: Readout) -> Metric:
    name = "mean_iou" if name == dense.EACH_IOU else name
    return checked_metric("metrics", name, readout.task, readout.n_seen)


def _named_metric(
    readout: Readout, rows: Predictions, images: Predictions | None, asked: Asked, name: str
) -> Any:
    """Where `images` has the tallies of all the pixels, `rows` give only the chance level."""
    task = readout.task
    of_rows = _metric_of(name, readout)
    metric = of_rows if images is None else dense.of_images(of_rows.name, task)
    scored = images or rows
    is_each = asked.per_target or name == dense.EACH_IOU
    score = metric.of_each if is_each else metric
    value = moved(score(scored.outputs, scored.y, scored.shares), readout.head.weight)
    if is_each or not asked.interval:
        return value
    found, _ = measured(metric, task, scored, chance=chance_of(of_rows, task, rows))
    return found._replace(score=float(value))._asdict()
