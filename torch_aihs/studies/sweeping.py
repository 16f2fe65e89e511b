"""Probing every layer, pooling and set of labels of a `FeatureSet`."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import numpy as np
import torch
from tqdm.auto import tqdm

from torch_aihs.display.messages import Doubts
from torch_aihs.evaluation.splits import Listed
from torch_aihs.evaluation.task import TASKS
from torch_aihs.extraction.labels import with_text_keys
from torch_aihs.features import matching
from torch_aihs.features.contents import Column, Contents
from torch_aihs.features.feature_set import FeatureSet, contents_of
from torch_aihs.fitting.options import Alpha, check_alpha_and_solver
from torch_aihs.inputs.errors import naming
from torch_aihs.inputs.options import checked_device, require_choice, require_integer
from torch_aihs.planning.budget import budget_of
from torch_aihs.probing.layers import batches_of
from torch_aihs.probing.training import loss_of
from torch_aihs.rows.source import uploaded
from torch_aihs.studies.result import SweepResult
from torch_aihs.studies.saved import ScoredRow
from torch_aihs.studies.study import Options, Study
from torch_aihs.tuning.search import AlphaSearch

Sets = FeatureSet | Mapping[str, FeatureSet]


def sweep(
    train: Sets,
    test: Sets | None = None,
    *,
    folds: Any = None,
    alpha: Alpha = "auto",
    loss: Literal["squared", "logistic"] = "squared",
    metric: Any = None,
    shots: int | Iterable[int] | None = None,
    draws: int = 10,
    permutations: int = 0,
    task: Literal["auto", "classification", "multilabel", "regression"] = "auto",
    standardize: bool = False,
    check: bool = True,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> SweepResult:
    """Fit a probe to each of the set's features with each set of labels, and score it.

    Rows of weight 0 are left out, and so are those whose label is missing, for that set. Every
    other test row counts once. Rows that are repeated or lie in a series are split, shuffled and
    counted as groups.

    Args:
        train: The features and labels to fit, or a dict of several such sets.
        test: Those to score, or a dict of several. With a dict, each training set is fitted once,
            and is scored on every test set. By default a quarter of `train`, which is not fitted.
        folds: In place of `test`, score every row by a fit of the other folds, which also choose
            alpha. It is a number, a scikit-learn splitter, or (train, test) pairs of rows.
        alpha, loss, task, standardize: As for `LinearProbe`.
        metric: One that `LinearProbe.evaluate` takes: a name such as "auroc" or
            "recall_at_1%_fpr", a function, or one of torchmetrics'. By default accuracy, average
            precision or R².
        shots: Fit only this many examples, of each class if there are classes. Or several numbers.
        draws: How many times the shots are drawn. The score is the mean.
        permutations: How many shuffles of the test labels to find p-values from, such as 999.
        check: False allows rows or groups in both sets, test classes that were not fitted, amounts
            such as −999, and features from another checkpoint.
        seed: Of the draws and the shuffles.
        device: Where to fit. Each layer's features are uploaded once, if there is room. By
            default they stay where they are.
        progress: Whether to show a progress bar.
    """
    require_choice("loss", loss, "squared", "logistic")
    require_choice("task", task, "auto", *TASKS)
    require_integer("draws", draws, 1)
    require_integer("permutations", permutations, 0)
    require_integer("seed", seed, 0)
    n_alphas = math.prod(np.shape(alpha))  # type: ignore[arg-type]
    check_alpha_and_solver(loss_of(loss, task), alpha, None, n_alphas)
    options = Options(
        loss=loss,
        alpha=alpha,
        task=task,
        metric=metric,
        folds=AlphaSearch(folds=folds).folds,
        shots=_checked_shots(shots, standardize),
        draws=draws,
        permutations=permutations,
        standardize=standardize,
        check=check,
        seed=seed,
        device=checked_device(device),
    )
    is_transfer = isinstance(train, Mapping) or isinstance(test, Mapping)
    trains = _by_name("train", train)
    tests = {} if test is None else _by_name("test", test)
    _require_one_design(train, test, options)

    rows = []
    doubts = Doubts()
    total = sum(len(own.columns) * len(own.notes.labels) for own in trains.values())
    with tqdm(total=total, desc="sweep", unit="fit", disable=not progress, leave=False) as bar:
        for name, contents in trains.items():
            with naming(f"the training set {name!r}") if is_transfer else contextlib.nullcontext():
                for tested, row in _rows(contents, tests, options, doubts, bar):
                    rows.append(row.after(train=name, test=tested) if is_transfer else row)
    return SweepResult(list(rows))


def _rows(
    train: Contents, tests: dict[str, Contents], options: Options, doubts: Doubts, bar: "tqdm[Any]"
) -> Iterator[tuple[str, ScoredRow]]:
    """Yield the rows of one training set, each with its test set's name."""
    tests = {name: _like(own, train, options.check) for name, own in tests.items()}
    studies = {}
    for labels in train.notes.labels:
        with naming(f"the labels {labels!r}"):
            studies[labels] = Study(train, tests, labels, options, doubts)
    is_shared = len(studies) > 1 or options.folds is not None
    device = options.device if is_shared else None
    for layers in batches_of(train.columns, max(own.n_rows for own in studies.values())):
        of_train = _columns_of(train, layers, None if options.shots else device)
        of_tests = {name: _columns_of(own, layers, device) for name, own in tests.items()}
        for labels, study in studies.items():
            with naming(f"the labels {labels!r}"):
                study.add(of_train, of_tests)
            bar.update(len(layers))
        del of_train, of_tests  # before the next layers' take their room
    for study in studies.values():
        yield from ((name, row) for name, rows in study.finished().items() for row in rows)


def _columns_of(
    contents: Contents, layers: list[str], device: torch.device | None
) -> dict[str, Column]:
    """Return these layers' features, on any `device` where several fits are to share them."""
    columns = {layer: contents.columns[layer] for layer in layers}
    return (
        columns if device is None else {it: _uploaded(own, device) for it, own in columns.items()}
    )


def _uploaded(column: Column, device: torch.device) -> Column:
    """Return the features on the device, if it has room for them and for a copy of some rows."""
    n_bytes = sum(part.nbytes for parts in column.layers for part in parts)
    if not budget_of(device).can_upload(2 * n_bytes):
        return column
    column.read(range(0))  # which checks its files
    layers = tuple(tuple(uploaded(part, device) for part in parts) for parts in column.layers)
    is_whole = all(part.device.type == device.type for parts in layers for part in parts)
    return column._replace(layers=layers) if is_whole else column


def _require_one_design(train: Sets, test: Sets | None, options: Options) -> None:
    if options.folds is not None and test is not None:
        raise ValueError("test and folds each say which rows to score. Pass only one.")
    if isinstance(train, Mapping) and test is None:
        raise ValueError("A dict of training sets needs test sets. Make them with split(share).")
    if options.folds is not None and options.shots and options.permutations:
        raise ValueError("permutations cannot refit shots in folds. Pass a test set, or drop one.")
    lists_rows = isinstance(options.alpha, AlphaSearch) and isinstance(options.alpha.folds, Listed)
    if lists_rows and (test is None or options.shots):
        raise ValueError(
            "alpha's listed folds number the rows of train, and only some of those are fitted. "
            "Pass a test set and no shots, or give alpha a number of folds or a splitter."
        )


def _checked_shots(shots: int | Iterable[int] | None, standardize: bool) -> list[int]:
    if shots is None:
        return []
    counts = list(shots) if isinstance(shots, Iterable) else [shots]
    if not counts:
        raise ValueError("shots is empty. Pass some numbers of examples a class, or None.")
    for count in counts:
        require_integer("shots", count, 1)
    if standardize:
        raise ValueError(
            "A few shots cannot tell each feature's spread. Drop standardize or shots."
        )
    return sorted(set(map(int, counts)))


def _by_name(argument: str, sets: Sets) -> dict[str, Contents]:
    if not isinstance(sets, Mapping):
        return {argument: _contents(argument, sets)}
    if not sets:
        raise ValueError(f"{argument} is an empty dict. Pass at least one FeatureSet.")
    named = with_text_keys(argument, sets)
    return {name: _contents(f"{argument}[{name!r}]", own) for name, own in named.items()}


def _contents(argument: str, features: FeatureSet) -> Contents:
    if not isinstance(features, FeatureSet):
        raise TypeError(
            f"{argument} must be a FeatureSet, not {type(features).__name__}. Make one with "
            "FeatureExtractor(backbone).extract(loader), or FeatureSet(x, y)."
        )
    if not features.labels:
        raise ValueError(f"{argument} has no labels. Pass {argument}.with_labels(y).")
    return contents_of(features)


def _like(test: Contents, train: Contents, check: bool) -> Contents:
    if not set(train.notes.labels) <= set(test.notes.labels):
        raise ValueError(
            f"train has the labels {list(train.notes.labels)}, but test has "
            f"{list(test.notes.labels)}. Give them the same, by with_labels."
        )
    with naming("test, whose layers must be those of train"):
        return matching.like(
            test, matching.origin_of(train), matching.headers_of(train, None), check
        )
