"""One layer's head and its calibration, and how they are fitted."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_aihs import fitting
from torch_aihs.nn.linear import AoptIHSLinear
from torch_aihs.nn.probing.calibration import sigmoid_temperatures, softmax_temperature
from torch_aihs.nn.probing.task import TASKS, Task
from torch_aihs.problem.checks import Data
from torch_aihs.problem.problem import Problem
from torch_aihs.problem.ranks import Ranks
from torch_aihs.solvers import Solver
from torch_aihs.solvers.alpha import AlphaSearch

# Enough held-out scores for a temperature. Fewer rows are cross-validated to approach it.
_HELD_OUT, _MOST_HELD_OUT, _FOLDS = 500, 10_000, 5


class Recipe(NamedTuple):
    alpha: fitting.Alpha
    solver: Solver | None
    standardize: bool
    progress: bool


class Readout(nn.Module):
    """Everything that a fit learns is a parameter or a buffer, so a state dict holds it all."""

    temperature: Tensor
    offset: Tensor

    def __init__(
        self, width: int, task: Task, recipe: Recipe, device: torch.device, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.task = task
        # Without random initial values, which would advance the global generator.
        self.head = AoptIHSLinear(
            width, task.n_outputs, device="meta", alpha=recipe.alpha, solver=recipe.solver
        )
        for name, blank in list(self.head.named_parameters()):
            zeros = torch.zeros(blank.shape, dtype=dtype, device=device)
            setattr(self.head, name, nn.Parameter(zeros))
        self.register_buffer("temperature", torch.ones_like(self.head.bias))
        self.register_buffer("offset", torch.zeros_like(self.head.bias))
        code = [TASKS.index(task.name), task.is_vector]
        self.register_buffer("task_code", torch.tensor(code, device=device))

    def forward(self, features: Tensor) -> Tensor:
        return self.head(features.to(self.head.weight.dtype))

    def probabilities(self, scores: Tensor) -> Tensor:
        if self.task.name == "regression":
            raise ValueError("A regression probe has no probabilities. Call predict instead.")
        logits = scores.to(self.offset.dtype) / self.temperature + self.offset
        return logits.sigmoid() if self.task.name == "multilabel" else logits.softmax(-1)

    def predictions(self, scores: Tensor) -> Tensor:
        if self.task.name == "classification":
            return scores.argmax(-1)
        if self.task.name == "multilabel":
            scores = (self.probabilities(scores) > 0.5).long()
        return scores[:, 0] if self.task.is_vector else scores

    def fit(self, data: Data, validation: Data | None, recipe: Recipe, ranks: Ranks) -> None:
        """Standardising overwrites the features, which must be the probe's own copy."""
        head, scaling = self.head, None
        if recipe.standardize:
            scaling = _standardise(self._problem(data, ranks, recipe), data, validation)
        searching = validation is not None and isinstance(recipe.alpha, str | AlphaSearch)
        head.fit(
            *data[:3],
            validation=validation[:3] if validation is not None and searching else None,
            process_group=ranks.group,
            progress=recipe.progress,
        )
        if self.task.name != "regression":
            if validation is None:
                held_out = self._cross_validate(data, ranks, recipe)
            else:
                held_out = [_scored(validation, head.weight.T, head.bias)]
            self._calibrate([part for parts in ranks.gather(held_out) for part in parts], ranks)
        if scaling is not None:
            mean, spread = (part.to(head.weight.device) for part in scaling)
            head.weight.div_(spread)
            head.bias.sub_((head.weight.cpu().double() @ mean.cpu().double()).to(head.bias))

    def _problem(self, data: Data, ranks: Ranks, recipe: Recipe) -> Problem:
        weight = self.head.weight
        return Problem(data, weight.dtype, True, weight.device, ranks, recipe.progress)

    def _cross_validate(self, data: Data, ranks: Ranks, recipe: Recipe) -> list[Data]:
        """Scores of rows that a refit did not see. A weight of zero holds them out, uncopied."""
        report, n = self.head.report, len(data.x)
        assert report is not None
        weight = data.y.new_ones(n, dtype=torch.float64) if data.weight is None else data.weight
        # Deal the rows out class by class, so that no fold takes the whole of a small one.
        order = torch.from_numpy(np.random.default_rng(0).permutation(n))
        if data.y.ndim == 1:
            order = order[data.y[order].argsort(stable=True)]
        order = order[weight[order] > 0]
        dealt = sum(ranks.gather(len(order))[: ranks.rank])
        folds = min(max(_FOLDS, report.n_rows // _MOST_HELD_OUT), report.n_rows)
        needed = min(folds, -(-_HELD_OUT * folds // report.n_rows)) if folds > 1 else 0
        shape = self.head.in_features, self.head.out_features
        settings, scored = fitting.check_settings(report.alpha, None, None, *shape), []
        for fold in range(needed):
            rows = order[(fold - dealt) % folds :: folds]
            rest = self._problem(data._replace(weight=weight.index_fill(0, rows, 0)), ranks, recipe)
            coef, intercept, *_ = fitting.solve(rest, settings, self.head.weight.dtype)
            left_out = Data(data.x[rows], data.y[rows], weight[rows], data.n_targets)
            scored.append(_scored(left_out, coef, intercept))
        return scored

    def _calibrate(self, held_out: list[Data], ranks: Ranks) -> None:
        held_out = [part for part in held_out if len(part.x)]
        if not held_out:
            return
        scores, y, weight = (torch.cat(parts) for parts in list(zip(*held_out, strict=True))[:3])
        scores, y, weight = scores[weight > 0], y[weight > 0], weight[weight > 0] / weight.sum()
        if self.task.name == "classification":
            self.temperature.copy_(ranks.first(softmax_temperature(scores, y, weight)))
        else:
            temperature, offset = sigmoid_temperatures(scores, y.double(), weight)
            self.temperature.copy_(ranks.first(temperature))
            self.offset.copy_(ranks.first(offset))


def _scored(data: Data, coef: Tensor, intercept: Tensor) -> Data:
    """The rows with their float64 scores in place of their features."""
    coef, intercept = coef.cpu().double(), intercept.cpu().double()
    scores = torch.cat([block.double() @ coef for block in data.x.split(4096)]) + intercept
    if not scores.isfinite().all():
        raise ValueError("validation has non-finite features. Remove those examples.")
    weight = scores.new_ones(len(scores)) if data.weight is None else data.weight
    return Data(scores, data.y, weight, data.n_targets)


def _standardise(problem: Problem, *sets: Data | None) -> tuple[Tensor, Tensor]:
    moments = problem.moments
    spread = (moments.x_squares / moments.weight).sqrt()
    numbers = problem.ranks.first(torch.stack([moments.x_mean, spread.where(spread > 0, 1)]))
    mean, spread = numbers.to("cpu", problem.dtype)
    for data in sets:
        if data is not None:
            data.x.sub_(mean).div_(spread)
    return mean, spread
