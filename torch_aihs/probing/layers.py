"""Fitting a readout to each layer of a set: find the task, check the labels, and solve."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE, Ranks
from torch_aihs.evaluation.splits import Listed
from torch_aihs.evaluation.task import Task
from torch_aihs.extraction.batches import Say
from torch_aihs.features.contents import Column, Contents
from torch_aihs.inputs.data import Data
from torch_aihs.inputs.errors import naming
from torch_aihs.kernels.modes import isolated
from torch_aihs.kernels.precision import solving_dtype
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.planner import searches_together
from torch_aihs.planning.refusals import require_room
from torch_aihs.probing import codes, examples, labels, overlap
from torch_aihs.probing.examples import Classes, Examples
from torch_aihs.probing.overlap import Sums
from torch_aihs.probing.readout import Readout, Recipe
from torch_aihs.probing.scoring import Trained, class_indices
from torch_aihs.probing.task import balanced, infer_classes, infer_task, require_width, targets_of
from torch_aihs.probing.training import Layer, Needs, fit_readouts
from torch_aihs.tuning.search import AlphaSearch


class Goal(NamedTuple):
    """The probe's options that say what the labels mean."""

    task: str
    n_classes: int | None
    balance_classes: bool
    check: bool


class Training(NamedTuple):
    """A set's examples, once their task is known."""

    examples: Examples
    classes: Classes
    task: Task
    n_given: int  # the set's rows, with those that were left out

    def with_own_rows(self, folds: Any) -> Any:
        """Return the user's folds, with any listed rows numbered among those that are left."""
        places = self.examples.contents.places
        if not isinstance(folds, Listed) or places is None or len(places) == self.n_given:
            return folds
        return folds.among(places, self.n_given)

    def trained(self, sums: Sums, ranks: Ranks) -> Trained:
        """Return what a score of their fit must know of them. Every rank must call it."""
        rows = self.examples
        seen = None
        if self.task.name == "classification":
            y = rows.y if rows.weight is None else rows.y[rows.weight > 0]
            seen = torch.cat(ranks.gather(class_indices(y).unique())).unique()
        roster = overlap.roster_of(rows.contents, sums, ranks)
        return Trained(self.task, self.classes, roster, seen, sum(ranks.gather(len(rows.y))))


def prepared(
    contents: Contents,
    goal: Goal,
    loss: str,
    ranks: Ranks,
    say: Say,
    kept: Callable[[Contents], Contents] | None = None,
) -> Training:
    """Return the examples to fit. `kept` may first leave out more of the rows."""
    are_classes = goal.task in ("auto", "classification")
    contents = contents.numbered()
    n_given = len(contents.rows)
    contents = contents if kept is None else kept(contents)
    rows, classes = examples.for_training(contents, are_classes, ranks, say)
    if not ranks.any(len(rows.y) > 0):
        raise ValueError("loader gave no examples that have labels. Pass some that do.")
    task = infer_task(rows.y, goal.task, goal.n_classes, classes.names, ranks)
    if loss == "logistic" and task.name == "regression":
        task = infer_classes(rows.y, task, ranks)
    if goal.balance_classes and task.name != "classification":
        raise ValueError(f"balance_classes needs classes, but the task is {task.name}. Drop it.")
    with ranks.together():
        was_guessed = goal.task == "auto" and goal.n_classes is None
        if task.name == "regression" and goal.check:
            codes.refuse_among_amounts(rows.y, rows.weight)
        elif task.name == "classification" and was_guessed and classes.names is None:
            codes.refuse_among_classes(rows.y, rows.weight)
        if task.name == "regression" and was_guessed and rows.contents.has_tokens:
            codes.refuse_scaled_classes(rows.y)
        doubt = labels.doubt_of(rows, task, was_guessed, classes.names is not None)
        if doubt is not None:
            say(doubt)
    if task.name == "regression" or len(classes.declared or ()) < task.n_outputs:
        classes = classes._replace(declared=None)  # they are not the names of these labels
    return Training(rows, classes, task, n_given)


def batches_of(
    columns: Mapping[str, Column], n_rows: int, ranks: Ranks = ALONE
) -> Iterator[list[str]]:
    """Yield the layers that are fitted together: narrow ones, such as attention's heads."""
    kinds = {name: (own.width, own.dtype, own.device) for name, own in columns.items()}
    for (width, *_), like in itertools.groupby(columns, kinds.__getitem__):
        names = list(like)
        size = 1
        if ranks.size == 1 and searches_together(n_rows, width):
            size += budget_of().batch_values // (n_rows * width + 1)
        yield from (names[start : start + size] for start in range(0, len(names), size))


class Fitting(NamedTuple):
    """How the readouts are solved.

    Attributes:
        is_compared: Whether each layer needs a held-out score.
        keeps_outputs: Whether each layer needs held-out outputs, if they are cheap.
        may_overwrite: Whether the training features are the probe's own, which nobody else has.
    """

    goal: Goal
    recipe: Recipe
    device: torch.device
    ranks: Ranks
    is_compared: bool
    may_overwrite: bool
    keeps_outputs: bool = True

    def readouts(self, training: Training, validation: Examples | None) -> dict[str, Readout]:
        """Fit each layer's readout, with only one batch of layers' features in memory."""
        train, _, task, _ = training
        ranks = self.ranks
        with ranks.together(), naming("n_classes" if self.goal.n_classes else "the labels"):
            require_room(
                max(map(train.width, train.names)),
                task.n_outputs,
                1,
                self.device,
                isinstance(self.recipe.alpha, AlphaSearch),
            )
        readouts: dict[str, Readout] = {}
        with isolated(self.device):
            data = self._data(task, train)
            with naming("validation"):
                held_out = None if validation is None else self._data(task, validation)
            places = (train if validation is None else validation).places
            offset = ranks.count_before(training.n_given if validation is None else len(places))
            needs = Needs(
                self.is_compared, self.keeps_outputs, torch.cat(ranks.gather(places + offset))
            )
            for names in batches_of(train.contents.columns, len(train.y), ranks):
                layers = [self._layer(name, training, data, validation, held_out) for name in names]
                fit_readouts(layers, self.recipe, ranks, needs)
                readouts |= {layer.name: layer.readout for layer in layers}
                del layers  # before the next ones' features take their room
        return readouts

    def _layer(
        self,
        name: str,
        training: Training,
        data: Data,
        validation: Examples | None,
        held_out: Data | None,
    ) -> Layer:
        x = self._features(training.examples, name, self.may_overwrite)
        scored = None
        if validation is not None and held_out is not None:
            with self.ranks.together(), naming("validation"):
                require_width(validation.width(name), x.shape[1])
            scored = held_out._replace(x=self._features(validation, name, False))
        dtype = solving_dtype(x.dtype)
        recipe = self.recipe
        if isinstance(recipe.alpha, AlphaSearch) and isinstance(recipe.alpha.folds, Listed):
            folds = training.with_own_rows(recipe.alpha.folds)
            recipe = recipe._replace(alpha=dataclasses.replace(recipe.alpha, folds=folds))
        if isinstance(recipe.alpha, AlphaSearch) and recipe.alpha.bands == "layers":
            widths = training.examples.contents.columns[name].widths
            if len(widths) < 2:
                raise ValueError(
                    f"bands='layers' needs layers side by side, but {name or 'the output'!r} is "
                    "one layer. Fit features.side_by_side(), from a FeatureExtractor."
                )
            recipe = recipe._replace(alpha=dataclasses.replace(recipe.alpha, bands=widths))
        readout = Readout(x.shape[1], training.task, recipe, self.device, dtype)
        return Layer(name, readout, data._replace(x=x), scored)

    def _data(self, task: Task, rows: Examples) -> Data:
        data = targets_of(task, rows, self.ranks)
        return balanced(data, self.ranks) if self.goal.balance_classes else data

    def _features(self, rows: Examples, name: str, may_overwrite: bool) -> Tensor:
        """Return the layer's features, as a copy if standardising would overwrite another's."""
        is_wide_enough = rows.contents.columns[name].dtype in (torch.float32, torch.float64)
        if self.recipe.standardize and not (may_overwrite and is_wide_enough):
            return rows.copy(name)
        return rows.features(name)
