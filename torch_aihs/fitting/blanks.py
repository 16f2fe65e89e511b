"""Targets that are NaN throughout, such as voxels outside the brain. They cost the rest nothing."""

import dataclasses

import torch
from torch import Tensor

from torch_aihs.display.messages import counted
from torch_aihs.fitting.options import Options
from torch_aihs.fitting.solution import Solution
from torch_aihs.inputs.data import Data, blank_columns
from torch_aihs.rows.statistics import Statistics


def among(rows: Data | Statistics, options: Options) -> Tensor | None:
    """Mark those targets, on the host. Return None unless there are some, and others too."""
    if not isinstance(rows, Data) or rows.y.ndim == 1 or options.differentiable:
        return None
    blank = torch.stack(options.ranks.gather(blank_columns(rows.y).cpu())).all(0)
    return blank if blank.any() and not blank.all() else None


def as_zeros(rows: Data, options: Options, blank: Tensor) -> tuple[Data, Options]:
    def zeroed(data: Data) -> Data:
        return data._replace(y=data.y.masked_fill(blank.to(data.y.device), 0))

    validation = options.validation
    return zeroed(rows), dataclasses.replace(options, validation=validation and zeroed(validation))


def marked(solution: Solution, blank: Tensor) -> Solution:
    """Make their weights NaN, so that they are never taken for predictions of zero."""
    for values in (solution.coef, solution.intercept):
        values.masked_fill_(blank.to(values.device), torch.nan)
    note = f"y is NaN throughout in {counted(int(blank.sum()), 'target')}, whose weights are NaN."
    report = dataclasses.replace(solution.report, notes=(*solution.report.notes, note))
    return dataclasses.replace(solution, report=report)
