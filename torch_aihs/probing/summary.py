"""What a probe read, chose and reached, in words and as a plot."""

from typing import TYPE_CHECKING

import torch
from torch import nn

from torch_aihs.display.messages import counted, printable
from torch_aihs.display.table import Row, Table
from torch_aihs.evaluation.intervals import Score
from torch_aihs.extraction.modules import OUTPUT, unwrapped
from torch_aihs.extraction.pixels import Pixels
from torch_aihs.extraction.pooling import Pool, split_name
from torch_aihs.extraction.reading import Reading, Remedy
from torch_aihs.extraction.sites import head_in
from torch_aihs.extraction.survey import Findings
from torch_aihs.probing.fitted import Fitted, Record
from torch_aihs.probing.readout import Readout
from torch_aihs.solvers.report import Report

if TYPE_CHECKING:
    from torch_aihs.display.figure import Figure

_SHOWN_CLASSES = 6
_REMEDIES = {
    Remedy.MASKED: "masked out",
    Remedy.SHIFTED: "moved to the right",
    Remedy.TRIMMED: "cut off, length by length",
}
_POOLINGS = {
    "mean": "the mean over",
    "max": "the maximum over",
    "cls": "the first of",
    "last": "the last of",
    "tokens": "a row for each of",
}


class Summary(str):
    """Text that a notebook shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def summarise(backbone: nn.Module, fitted: Fitted) -> Summary:
    record = fitted.required_record()
    findings = fitted.findings
    last = fitted.last()
    report = last.head.report
    rows = [_row(record, findings, layer, readout) for layer, readout in fitted.by_layer().items()]

    facts: Row = {"read": "a state dict" if fitted.is_loaded else _source(findings, report)}
    if record.reading.entry != OUTPUT:
        facts["through"] = record.reading.entry
    reading = record.reading
    if reading.skip_first or reading.skip_ids:
        skipped = [f"the first {reading.skip_first}"] if reading.skip_first else []
        skipped += [f"the ids {list(reading.skip_ids)}"] if reading.skip_ids else []
        facts["tokens skipped"] = " and ".join(skipped)
    if findings is not None and findings.masked:
        facts["padding"] = _REMEDIES[record.reading.remedy]
    facts["task"] = _task(last, record.names or record.declared)
    if len(rows) == 1:
        facts.update(rows[0])
    if report is not None and report.alpha_curve is not None:
        curve = report.alpha_curve
        facts["alpha by"] = f"{curve.method}, on a sample" if curve.is_sampled else curve.method
    if last.held_out is not None:
        facts["chance"] = f"{last.held_out.chance:.3f}"
        facts["scored on"] = f"{last.held_out.n_rows:,} held-out rows"

    width = max(map(len, facts))
    lines = [f"LinearProbe on {type(unwrapped(backbone)).__name__}"]
    lines += [f"  {key:<{width}}  {printable(str(value))}" for key, value in facts.items()]
    if len(rows) > 1:
        lines.append(repr(Table(rows)))
    lines += [f"Note: {printable(doubt)}" for doubt in fitted.doubts]
    return Summary("\n".join(lines))


def plot_layers(scores: dict[str, Score], label: str) -> "Figure":
    from torch_aihs.display.matrices import draw_matrices
    from torch_aihs.display.scores import Point, draw_scores

    heads = [(place, own.score) for name, own in scores.items() if (place := head_in(name))]
    if len(heads) == len(scores):
        matrices: dict[str, dict[tuple[str, str], float]] = {}
        for (pool, module, head), score in heads:
            matrices.setdefault(pool, {})[module, head] = score
        return draw_matrices(matrices, label, ("layer", "head"))
    points = [
        Point(*split_name(name), own.score, own.low, own.high, own.chance)
        for name, own in scores.items()
    ]
    return draw_scores({"": points}, [label])


def held_out_scores(fitted: Fitted, metric: str | None = None) -> dict[str, Score]:
    scores = {name: readout.held_out for name, readout in fitted.by_layer().items()}
    known = {name: own for name, own in scores.items() if own and metric in (None, own.metric)}
    if len(known) < len(scores):
        named = f" for {metric!r}" if metric else ""
        raise ValueError(
            f"The probe has no scores{named} on held-out rows. Call plot(loader), with the name of "
            "one of evaluate's default metrics, or fit with validation=."
        )
    return known


def _source(findings: Findings | None, report: Report | None) -> str:
    if report is None:
        return "a state dict"
    if findings is None:
        return f"{report.n_rows:,} rows of features"
    views = f", {findings.views} views of each example" if findings.views > 1 else ""
    return f"{report.n_rows:,} rows{views}, from batches of {findings.inputs}"


def _row(record: Record, findings: Findings | None, layer: str, readout: Readout) -> Row:
    parts = record.origin.parts(layer) if record.reading.layers else []
    poolings = dict.fromkeys(_pooling(pool, findings, own) for own, pool in parts)
    pooling = " and ".join(poolings) or "as given"
    row: Row = {
        "layer": layer or _output_of(record.reading),
        "features": readout.head.in_features,
        "pooling": f"{pooling}, at unit length" if record.normalize else pooling,
    }
    report = readout.head.report
    if report is not None:
        alphas = torch.as_tensor(report.alpha, device="cpu")
        least = f"{float(alphas.min()):.3g}"
        most = f"{float(alphas.max()):.3g}"
        row["alpha"] = least if least == most else f"{least} to {most}"
        error = f"{float(report.error.max()):.1e}"
        row["solved to"] = error if report.converged else f"{error}, not converged"
    if readout.held_out is not None:
        row["95% interval"] = f"{readout.held_out.low:.3f} to {readout.held_out.high:.3f}"
        row[readout.held_out.metric] = f"{readout.held_out.score:.3f}"
    return row


def _output_of(reading: Reading) -> str:
    site = reading.sites.get(OUTPUT)
    if site is None or site.is_outermost:
        return "the output"
    return f"the {'input' if site.is_input else 'output'} of {site.module}"


def _pooling(pool: Pool, findings: Findings | None, layer: str) -> str:
    if callable(pool):
        return f"by {getattr(pool, '__name__', type(pool).__name__)}"
    if isinstance(pool, Pixels):
        return f"{pool.per_image} pixels of each image"
    if pool == "model":
        return "the model's own embedding"
    grid = None if findings is None else findings.grids.get(layer)
    if grid == ():
        return "none"
    tokens = "the" if grid is None else " × ".join(map(str, grid))
    return f"{_POOLINGS[pool or 'mean']} {tokens} positions"


def _task(readout: Readout, names: list[str] | None) -> str:
    task = readout.task
    if task.name == "classification":
        text = f"classification, {task.n_outputs} classes"
        n_absent = task.n_outputs - readout.n_seen
        if n_absent:
            text += f" ({n_absent} with no examples)"
        if names:
            text += f": {', '.join(names[:_SHOWN_CLASSES])}"
        if names and len(names) > _SHOWN_CLASSES:
            text += ", …"
    else:
        text = f"{task.name}, {counted(task.n_outputs, 'target')}"
    return f"{text}, by the logistic loss" if readout.is_logistic else text
