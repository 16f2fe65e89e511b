"""Fitting one layer's readout: standardise, solve, hold out, calibrate and score."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.fitting.options import Loss, Options, check_options, require_agreement
from torch_aihs.fitting.path import Fit, fit
from torch_aihs.fitting.solution import Solution
from torch_aihs.inputs.data import Data, require_finite, weights_of
from torch_aihs.inputs.options import check_alpha
from torch_aihs.inputs.targets import class_totals
from torch_aihs.kernels.precision import float64_device
from torch_aihs.kernels.transfer import moved
from torch_aihs.nn.head import set_solution
from torch_aihs.planning.budget import budget_of
from torch_aihs.probing.calibration import sigmoid_lines, softmax_lines
from torch_aihs.probing.intervals import Score, Spread, interval, measured
from torch_aihs.probing.metrics import MAIN_METRICS
from torch_aihs.probing.readout import Calibration, Readout, Recipe
from torch_aihs.probing.task import Task
from torch_aihs.rows.source import uploaded
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers import AoptIHS
from torch_aihs.tuning import holdout
from torch_aihs.tuning.search import AlphaSearch

# The held-out rows that are enough for a temperature, where each costs a share of a refit.
_REFITTED_ROWS = 500
# The search for alpha can give left-out scores with no refit, so it is asked for more,
_LEFT_OUT_ROWS = 4096
# and for more again where layers are compared or each label has its own line.
_MANY_LEFT_OUT_ROWS = 10_000
# Classes are uneven when the rarest has less than this share of the commonest one's weight.
_UNEVEN = 0.5
# The spread of a one-shot probe's logits, where no held-out row can tell it.
_USUAL_SPREAD = 1.25
_SCORED_BLOCK_ROWS = 4096


class _Scaling(NamedTuple):
    mean: Tensor
    spread: Tensor


class _Classes(NamedTuple):
    """What the training rows hold of each class or label."""

    seen: Tensor
    shares: Tensor | None  # of the weight, among the seen classes, if they are uneven


def fit_readout(
    readout: Readout,
    data: Data,
    validation: Data | None,
    recipe: Recipe,
    ranks: Ranks,
    is_compared: bool,
) -> None:
    """Fill a blank readout. Standardising overwrites the features, which must be our own copy.

    Args:
        is_compared: Whether it needs a held-out score even if it needs no calibration.
    """
    data = data._replace(x=uploaded(data.x, readout.head.weight.device))  # once, for all its fits
    scaling = _standardise(readout, data, validation, recipe, ranks) if recipe.standardize else None

    options = _options(readout, validation, recipe, ranks)
    uses_groups = holdout.uses_groups(options.alpha, options.validation is not None)
    fitted = fit(data if uses_groups else data._replace(groups=None), options)

    classes = _classes_of(readout.task, data, ranks)
    needs_calibration = classes is not None and not readout.is_logistic
    held_out = None
    if validation is not None:
        held_out = _of_all_ranks([_scored(validation, fitted.solution)], ranks)
    elif needs_calibration or is_compared:
        held_out = _held_out_scores(readout.task, data, fitted, options, classes, is_compared)

    unjudged = None
    if held_out is not None and validation is None and readout.task.name == "classification":
        held_out, unjudged = _split_off_lone_classes(held_out, data, ranks)

    calibration = None
    if classes is not None:
        lines = _lines(readout.task, held_out, unjudged, classes) if needs_calibration else None
        calibration = _set_calibration(readout, lines or _no_calibration(classes), classes, ranks)
    if held_out is not None:
        readout.held_out = _score(
            readout, held_out, calibration, _rows_a_group(validation or data, ranks)
        )
    set_solution(readout.head, _for_raw_features(fitted.solution, scaling))


def loss_of(name: str, task_name: str) -> Loss:
    if name == "squared":
        return Loss.SQUARED
    return Loss.SOFTMAX if task_name == "classification" else Loss.SIGMOID


def _options(readout: Readout, validation: Data | None, recipe: Recipe, ranks: Ranks) -> Options:
    weight = readout.head.weight
    k, d = weight.shape
    task_name = readout.task.name if k > 1 else "multilabel"  # a single output is a sigmoid's
    scoring_rows = None
    if validation is not None and isinstance(recipe.alpha, str | AlphaSearch):
        scoring_rows = validation.x, validation.y, validation.weight
    with ranks.together():
        options = check_options(
            loss_of(recipe.loss, task_name),
            recipe.alpha,
            recipe.solver,
            n_features=d,
            n_targets=k,
            fit_intercept=True,
            dtype=weight.dtype,
            device=weight.device,
            validation=scoring_rows,
            ranks=ranks,
            progress=recipe.progress,
        )
    require_agreement(options, in_features=d, out_features=k)
    return options


def _standardise(
    readout: Readout, data: Data, validation: Data | None, recipe: Recipe, ranks: Ranks
) -> _Scaling:
    weight = readout.head.weight
    design = StoredDesign(data, weight.dtype, True, weight.device, ranks, recipe.progress)
    moments = design.moments
    spread = (moments.x_squares / moments.weight).sqrt()
    both = design.agreed(torch.stack([moments.x_mean, spread.where(spread > 0, 1)]))
    scaling = _Scaling(*both.to("cpu", weight.dtype))
    for rows in (data, validation):
        if rows is not None:
            rows.x.sub_(scaling.mean.to(rows.x.device)).div_(scaling.spread.to(rows.x.device))
    return scaling


def _for_raw_features(solution: Solution, scaling: _Scaling | None) -> Solution:
    if scaling is None:
        return solution
    coef = solution.coef.cpu() / scaling.spread[:, None]
    intercept = solution.intercept.cpu().double() - scaling.mean.double() @ coef.double()
    return Solution(coef, intercept.to(coef.dtype), solution.report)


def _classes_of(task: Task, data: Data, ranks: Ranks) -> _Classes | None:
    if task.name == "regression":
        return None
    totals = class_totals(data, ranks)
    seen = totals > 0
    if task.name == "multilabel":
        return _Classes(seen, shares=None)
    shares = totals[seen] / totals.sum()
    return _Classes(seen, shares if shares.min() < _UNEVEN * shares.max() else None)


def _held_out_scores(
    task: Task,
    data: Data,
    fitted: Fit,
    options: Options,
    classes: _Classes | None,
    is_compared: bool,
) -> Data | None:
    """Some training rows, with their scores under fits that did not see them in place of x."""
    wanted: float = _REFITTED_ROWS
    if classes is not None and classes.shares is not None:
        # Half as many must lie outside the commonest class.
        wanted *= max(0.5 / float(classes.shares.sort().values[:-1].sum()), 1)
    most = max(budget_of().held_out_values // data.n_targets, _REFITTED_ROWS)
    wanted = min(wanted, most)
    if fitted.held_out is not None:
        usual = _MANY_LEFT_OUT_ROWS if is_compared or task.name == "multilabel" else _LEFT_OUT_ROWS
        plenty = min(max(wanted, usual), most)
        least = min(plenty, _LEFT_OUT_ROWS) if is_compared else wanted
        left_out = fitted.held_out(least, plenty)
        if left_out is not None:
            return left_out

    alphas = check_alpha(fitted.solution.report.alpha, data.n_targets)
    refit_options = dataclasses.replace(options, alpha=alphas, solver=AoptIHS())
    weight = weights_of(data)
    scored = []
    for split in holdout.calibration_splits(data, options.alpha, wanted, options.ranks):
        refit = fit(split.training(data), refit_options).solution
        rows = Data(data.x[split.test], data.y[split.test], weight[split.test], data.n_targets)
        scored.append(_scored(rows, refit))
    return _of_all_ranks(scored, options.ranks)


def _scored(data: Data, solution: Solution) -> Data:
    """The rows with their float64 scores in place of their features."""
    coef = solution.coef.to(float64_device(data.x.device)).double()
    blocks = [moved(block, coef) @ coef for block in data.x.split(_SCORED_BLOCK_ROWS)]
    scores = torch.cat(blocks).cpu()
    scores += moved(solution.intercept, scores)
    return Data(scores, data.y, weights_of(data), data.n_targets)


def _of_all_ranks(parts: list[Data], ranks: Ranks) -> Data | None:
    """Those of their rows that have any weight."""
    parts = [part for theirs in ranks.gather(parts) for part in theirs if weights_of(part).any()]
    if not parts:
        return None
    scores = torch.cat([part.x for part in parts])
    require_finite("validation's output", scores)
    y = torch.cat([part.y for part in parts])
    weight = torch.cat([weights_of(part) for part in parts])
    kept = weight > 0
    return Data(scores[kept], y[kept], weight[kept], parts[0].n_targets)


def _split_off_lone_classes(held_out: Data, data: Data, ranks: Ranks) -> tuple[Data | None, Data]:
    """The rows that can be judged, if any, and those whose fit had never seen their class."""
    can_be_judged = holdout.classes_in_several_groups(data, ranks)[held_out.y]

    def rows_where(kept: Tensor) -> Data:
        return Data(held_out.x[kept], held_out.y[kept], weights_of(held_out)[kept], data.n_targets)

    return rows_where(can_be_judged) if can_be_judged.any() else None, rows_where(~can_be_judged)


def _lines(
    task: Task, held_out: Data | None, unjudged: Data | None, classes: _Classes
) -> Calibration | None:
    if held_out is not None and task.name == "multilabel":
        weight = weights_of(held_out)
        return Calibration(*sigmoid_lines(held_out.x, held_out.y.double(), weight / weight.sum()))
    if held_out is not None:
        return _softmax_calibration(held_out, classes)
    if unjudged is None:
        return None
    # With one example a class, the scores still show how large a new row's will be.
    scores = unjudged.x[:, classes.seen]
    temperature, offset = _no_calibration(classes)
    spread = float((scores - scores.mean()).square().mean().sqrt())
    return Calibration(temperature * (spread / _USUAL_SPREAD or 1), offset)


def _set_calibration(
    readout: Readout, calibration: Calibration, classes: _Classes, ranks: Ranks
) -> Calibration:
    """Also gives a copy on the host."""
    temperature, offset = calibration
    temperature = ranks.first(temperature).to(readout.temperature.dtype)
    offset = ranks.first(offset).to(readout.offset.dtype)
    offset = offset.where(classes.seen, -torch.inf)  # what was never seen gets no probability
    readout.temperature.copy_(temperature)
    readout.offset.copy_(offset)
    return Calibration(temperature, offset)


def _no_calibration(classes: _Classes) -> Calibration:
    ones = torch.ones_like(classes.seen, dtype=torch.float64)
    return Calibration(ones, torch.zeros_like(ones))


def _softmax_calibration(held_out: Data, classes: _Classes) -> Calibration:
    temperature, offset = _no_calibration(classes)
    seen = classes.seen
    rows = seen[held_out.y]
    if rows.any():
        scores = held_out.x[rows][:, seen]
        labels = (seen.cumsum(0) - 1)[held_out.y[rows]]  # numbered among the seen classes
        weight = weights_of(held_out)[rows]
        lines = softmax_lines(scores, labels, weight / weight.sum(), classes.shares)
        temperature[seen], offset[seen] = lines
    return Calibration(temperature, offset)


def _score(
    readout: Readout, held_out: Data, calibration: Calibration | None, rows_a_group: float
) -> Score:
    """The held-out rows do not know their groups, so the interval takes each group for one row."""
    outputs = readout.outputs(held_out.x.to(readout.head.weight.dtype), calibration)
    metric = MAIN_METRICS[readout.task.name]
    score, spread = measured(metric, readout.task, [outputs], held_out.y, held_out.weight, None)
    spread = Spread(
        spread.influences * rows_a_group**0.5, spread.n_groups / rows_a_group, spread.draws
    )
    low, high = interval(metric, score.score, spread)
    return score._replace(low=low, high=high)


def _rows_a_group(data: Data, ranks: Ranks) -> float:
    """The size of a typical row's group."""
    sizes = [] if data.groups is None else data.groups.unique(return_counts=True)[1].tolist()
    sizes = [size for theirs in ranks.gather(sizes) for size in theirs] or [1]
    return sum(size**2 for size in sizes) / sum(sizes)
