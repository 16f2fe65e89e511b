"""Fitting layers' readouts: standardise, solve, hold out, calibrate and score."""

import contextlib
import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.evaluation.calibration import Calibration, Frequencies, fit_calibration
from torch_aihs.evaluation.intervals import measured
from torch_aihs.evaluation.metrics import MAIN_METRICS
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.evaluation.task import Task
from torch_aihs.fitting.held_out import HeldOut, predictions_on
from torch_aihs.fitting.options import Loss, Options, check_options, require_agreement
from torch_aihs.fitting.path import Fit, fit
from torch_aihs.fitting.solution import Solution
from torch_aihs.fitting.together import fit_together
from torch_aihs.inputs.data import Data, require_finite
from torch_aihs.inputs.errors import naming
from torch_aihs.inputs.targets import class_totals
from torch_aihs.nn.head import set_solution
from torch_aihs.planning.budget import budget_of
from torch_aihs.probing.readout import HeldOutRows, Readout, Recipe, probabilities
from torch_aihs.rows.source import uploaded
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.tuning.search import AlphaSearch

# The held-out rows that are enough for a temperature, where each costs a share of a refit.
_REFITTED_ROWS = 500
# The search for alpha can give left-out scores with no refit, so it is asked for more,
_LEFT_OUT_ROWS = 4096
# and for more again where layers are compared or each label has its own line.
_MANY_LEFT_OUT_ROWS = 10_000
# Up to this, a refit takes about as long as a fit's own overhead, so every fold is refitted.
_CHEAP_REFIT_FLOPS = 5e8


class _Scaling(NamedTuple):
    mean: Tensor
    spread: Tensor


class Layer(NamedTuple):
    """A blank readout, and its rows. Standardising overwrites their features."""

    name: str
    readout: Readout
    data: Data
    validation: Data | None

    def naming(self) -> contextlib.AbstractContextManager[None]:
        return naming(f"the features of {self.name or 'the backbone'}")


class Needs(NamedTuple):
    """What is wanted of the held-out rows. It has no bearing on the weights or the calibration.

    Attributes:
        is_compared: Whether a layer needs a held-out score, on as many rows as are cheap.
        keeps_outputs: Whether it needs their outputs, if those are cheap.
        places: Each row's number in the set that the user gave, through all the ranks.
    """

    is_compared: bool
    keeps_outputs: bool
    places: Tensor


def fit_readouts(layers: list[Layer], recipe: Recipe, ranks: Ranks, needs: Needs) -> None:
    """Fill the readouts of layers that have one width and dtype, each as if it were alone."""
    device = layers[0].readout.head.weight.device
    # Once, for all of a layer's fits.
    layers = [
        own._replace(data=own.data._replace(x=uploaded(own.data.x, device))) for own in layers
    ]
    scalings = []
    for layer in layers:
        with layer.naming():
            scalings.append(_standardise(layer, recipe, ranks) if recipe.standardize else None)
    with layers[0].naming():
        options = _options(layers[0], recipe, ranks)
    shared = fit_together([layer.data for layer in layers], options)
    for layer, scaling, outcome in zip(layers, scalings, shared, strict=True):
        with layer.naming():
            own_options = (
                options if layer is layers[0] or outcome else _options(layer, recipe, ranks)
            )
            _fill(layer, outcome or fit(layer.data, own_options), scaling, ranks, needs)


def _fill(layer: Layer, outcome: Fit, scaling: _Scaling | None, ranks: Ranks, needs: Needs) -> None:
    """Calibrate a fit and score it, and put it all in the readout."""
    _, readout, data, validation = layer
    task = readout.task
    solution, held_out, _ = outcome
    assert held_out is not None

    frequencies = None
    if task.name != "regression":
        frequencies = Frequencies.of(task, class_totals(data, ranks))
    needs_calibration = frequencies is not None and not readout.is_logistic
    predictions = None
    judged_classes = None
    if validation is not None:
        predictions = predictions_on(solution, Splitter(validation, ranks))
        assert predictions is not None
        require_finite("validation's output", predictions.outputs, allows_blanks=True)
    elif needs_calibration or needs.is_compared or needs.keeps_outputs:
        least, plenty = _rows_to_calibrate(task, frequencies)
        wanted = _counting_groups(least, task, held_out) if needs_calibration else least
        predictions = held_out.without_refit(wanted, max(wanted, plenty))
        if predictions is None and _are_refits_cheap(held_out, task):
            predictions = held_out.by_refits(plenty)
        elif predictions is None and (needs_calibration or needs.is_compared):
            predictions = held_out.by_refits(least)
        if predictions is not None and task.name == "classification":
            judged_classes = held_out.splitter.classes_in_several_groups()

    calibration = None
    if frequencies is not None:
        calibrating = predictions if needs_calibration else None
        calibration = fit_calibration(task, frequencies, calibrating, judged_classes)
        calibration = _set_calibration(readout, calibration, ranks)
    set_solution(readout.head, _for_raw_features(solution, scaling))
    if predictions is not None:
        if needs.is_compared and validation is None:
            predictions = _enough_to_compare(task, held_out, predictions)
        if judged_classes is not None:
            predictions = predictions.at(judged_classes[predictions.y])
        _keep(readout, predictions, calibration, needs.places)


def loss_of(name: str, task_name: str) -> Loss:
    if name == "squared":
        return Loss.SQUARED
    return Loss.SOFTMAX if task_name == "classification" else Loss.SIGMOID


def _options(layer: Layer, recipe: Recipe, ranks: Ranks) -> Options:
    _, readout, _, validation = layer
    weight = readout.head.weight
    k, d = weight.shape
    task_name = readout.task.name if k > 1 else "multilabel"  # a single output is a sigmoid's
    scoring_rows = None
    if validation is not None and isinstance(readout.head.alpha, str | AlphaSearch):
        scoring_rows = validation.x, validation.y, validation.weight
    with ranks.together():
        options = check_options(
            loss_of(recipe.loss, task_name),
            readout.head.alpha,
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
    return dataclasses.replace(options, keeps_held_out=True)


def _standardise(layer: Layer, recipe: Recipe, ranks: Ranks) -> _Scaling:
    _, readout, data, validation = layer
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


def _most_rows(task: Task) -> int:
    """Each of a calibration's steps reads every held-out score, so many classes get fewer rows."""
    return max(budget_of().held_out_values // task.n_outputs, _REFITTED_ROWS)


def _rows_to_calibrate(task: Task, frequencies: Frequencies | None) -> tuple[float, float]:
    """Return the least number of held-out rows that will do, and a number that is plenty."""
    least: float = _REFITTED_ROWS
    if frequencies is not None and frequencies.shares is not None:
        # Half as many must lie outside the commonest class.
        least *= max(0.5 / float(frequencies.shares.sort().values[:-1].sum()), 1)
    usual = _MANY_LEFT_OUT_ROWS if task.name == "multilabel" else _LEFT_OUT_ROWS
    return min(least, _most_rows(task)), min(max(least, usual), _most_rows(task))


def _counting_groups(n_rows: float, task: Task, held_out: HeldOut) -> float:
    """Return the rows of so many groups, within reason. An image's pixels tell little apart."""
    groups = held_out.splitter.groups
    most = min(_MANY_LEFT_OUT_ROWS, _most_rows(task))
    return max(n_rows, min(n_rows * groups.n_rows / len(groups), most))


def _are_refits_cheap(held_out: HeldOut, task: Task) -> bool:
    n = held_out.splitter.groups.n_rows
    data = held_out.splitter.data
    d = data.x.shape[1]
    return n <= _most_rows(task) and n * d * (min(n, d) + data.n_targets) <= _CHEAP_REFIT_FLOPS


def _enough_to_compare(task: Task, held_out: HeldOut, predictions: Predictions) -> Predictions:
    """Return more rows than these, if they are few and the search can give more."""
    plenty = min(_MANY_LEFT_OUT_ROWS, _most_rows(task))
    least = min(_LEFT_OUT_ROWS, plenty)
    if len(predictions.rows) >= min(least, held_out.splitter.groups.n_rows):
        return predictions
    return held_out.without_refit(least, plenty) or predictions


def _set_calibration(readout: Readout, calibration: Calibration, ranks: Ranks) -> Calibration:
    """Give the readout the first rank's calibration, and return a copy on the host."""
    temperature, offset, mixing, halves = ranks.gather(calibration)[0]
    like = readout.offset
    readout.temperature.copy_(temperature.to(like.dtype))
    readout.offset.copy_(offset.to(like.dtype))
    if mixing is not None:
        mixing = mixing.to(like.dtype)
        readout.mixing = mixing.to(like.device)
    return Calibration(temperature.to(like.dtype), offset.to(like.dtype), mixing, halves)


def _keep(
    readout: Readout, rows: Predictions, calibration: Calibration | None, places: Tensor
) -> None:
    """Give the readout the rows' calibrated outputs, and their score."""
    if not len(rows.y):
        return
    task = readout.task
    outputs = rows.outputs.to(readout.head.weight.dtype)
    if calibration is not None:
        outputs = probabilities(task, calibration.held_out_logits(rows))
    if task.name == "regression":  # a blank target was fitted as zeros
        outputs = outputs.masked_fill(readout.head.bias.detach().cpu().isnan(), torch.nan)
    score, _ = measured(MAIN_METRICS[task.name], task, rows._replace(outputs=outputs))
    readout.keep(score, HeldOutRows(places[rows.rows], outputs, rows.y))
