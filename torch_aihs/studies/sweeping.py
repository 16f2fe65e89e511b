"""Probing every layer, pooling and set of labels of a `FeatureSet`."""

import statistics
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_aihs.display.messages import Doubts
from torch_aihs.distributed.ranks import ALONE
from torch_aihs.evaluation import quotas
from torch_aihs.evaluation.intervals import measured
from torch_aihs.evaluation.metrics import MAIN_METRICS, METRICS, metrics_of
from torch_aihs.evaluation.permutations import Shuffles, p_values
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.splits import Split
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.evaluation.task import TASKS, Task
from torch_aihs.extraction import fingerprints
from torch_aihs.extraction.labels import IGNORED
from torch_aihs.features.contents import Column, Contents
from torch_aihs.features.feature_set import FeatureSet, contents_of
from torch_aihs.inputs.data import require_finite, weights_of
from torch_aihs.inputs.errors import naming
from torch_aihs.inputs.options import checked_device, require_choice, require_integer
from torch_aihs.kernels.modes import isolated
from torch_aihs.planning.budget import budget_of
from torch_aihs.probing import examples, overlap, sets
from torch_aihs.probing.examples import Examples
from torch_aihs.probing.layers import Fitting, Goal, Training, batches_of, prepared
from torch_aihs.probing.readout import Readout, Recipe
from torch_aihs.probing.scoring import Trained, scored_rows
from torch_aihs.probing.task import require_width, targets_of
from torch_aihs.rows.source import uploaded
from torch_aihs.studies.result import ScoredRow, SweepResult
from torch_aihs.studies.shots import drawn_rows, few_shot_outputs


class _Options(NamedTuple):
    loss: str
    task: str
    metric: str | None
    shots: list[int]
    draws: int
    permutations: int
    standardize: bool
    check: bool
    seed: int
    device: torch.device | None


class _Fit(NamedTuple):
    shots: int | None
    outputs: list[Tensor]  # of the test rows, for each draw
    alpha: float
    n_train: int


def sweep(
    train: FeatureSet,
    test: FeatureSet | None = None,
    *,
    loss: Literal["squared", "logistic"] = "squared",
    metric: str | None = None,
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
    """Fit a default probe to each of the set's features with each set of labels, and score it.

    Rows of weight 0 are left out, and so are those whose label is missing, for that set. Every
    other test row counts once. Rows that are repeated or lie in a series are split, shuffled and
    counted as groups.

    Args:
        train: The features and labels to fit.
        test: Those to score. By default a quarter of `train`, which is then not fitted.
        loss, task, standardize: As for `LinearProbe`.
        metric: The name of one of `LinearProbe.evaluate`'s default metrics, such as "auroc". By
            default accuracy, average precision or R².
        shots: Fit only this many examples of each class, or each of these numbers in turn.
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
    counts = _checked_shots(shots, standardize)
    options = _Options(
        loss,
        task,
        metric,
        counts,
        draws,
        permutations,
        standardize,
        check,
        seed,
        checked_device(device),
    )
    fitted = _contents("train", train)
    scored = None if test is None else _like(_contents("test", test), fitted, check)

    doubts = Doubts()
    studies = {}
    for labels in fitted.notes.labels:
        with naming(f"the labels {labels!r}"):
            studies[labels] = _Study(fitted, scored, labels, options, doubts)
    total = len(studies) * len(fitted.columns)
    with tqdm(total=total, desc="sweep", unit="fit", disable=not progress, leave=False) as bar:
        for layers in batches_of(fitted.columns, max(own.n_rows for own in studies.values())):
            columns = {it: _columns_of(it, fitted, scored, options, len(studies)) for it in layers}
            for labels, study in studies.items():
                with naming(f"the labels {labels!r}"):
                    study.add(columns)
                bar.update(len(layers))
            del columns  # before the next layers' take their room
    return SweepResult([row for study in studies.values() for row in study.finished()])


def _columns_of(
    layer: str, train: Contents, test: Contents | None, options: _Options, n_studies: int
) -> tuple[Column, Column]:
    """Return a layer's training and test features. Several studies share one upload of them."""

    def column_of(contents: Contents, is_read_whole: bool) -> Column:
        column = contents.columns[layer]
        if options.device is None or n_studies == 1 or not is_read_whole:
            return column
        return _uploaded(column, options.device)

    of_train = column_of(train, is_read_whole=not options.shots)
    return of_train, of_train if test is None else column_of(test, is_read_whole=True)


def _uploaded(column: Column, device: torch.device) -> Column:
    """Return the features on the device, if it has room for them and for a copy of some rows."""
    n_bytes = sum(part.nbytes for parts in column.layers for part in parts)
    if not budget_of(device).can_upload(2 * n_bytes):
        return column
    column.read(range(0))  # which checks its files
    layers = tuple(tuple(uploaded(part, device) for part in parts) for parts in column.layers)
    is_whole = all(part.device.type == device.type for parts in layers for part in parts)
    return column._replace(layers=layers) if is_whole else column


class _Study:
    """The fits and scores of one set of labels."""

    def __init__(
        self, train: Contents, test: Contents | None, labels: str, options: _Options, doubts: Doubts
    ) -> None:
        self._labels = labels
        self._options = options
        self._goal = Goal(options.task, n_classes=None, balance_classes=False, check=options.check)
        training = prepared(_labelled(train, labels), self._goal, options.loss, ALONE, doubts.say)
        is_own_split = test is None
        if test is None:
            training, test = _split(training)
        else:
            test = _labelled(test, labels)
            _require_several_groups(test.notes.group_ids(ALONE))
        _require_several(len(test.rows), "examples")
        trained = training.trained(overlap.sums_if_named(training.examples.contents), ALONE)
        checks = options.check and not is_own_split
        rows = scored_rows(test, overlap.sums_if_named(test), trained, checks, ALONE, doubts.say)
        _require_several(len(rows.y), "examples")

        self.n_rows = len(training.examples.y)
        self._training = training
        self._metric = _checked_metric(options.metric, trained)
        self._task, self._test = _with_new_classes(training.task, rows)
        targets = targets_of(self._task, self._test._replace(weight=None), ALONE)
        self._y = targets.y
        self._groups = rows.groups
        if not is_own_split:  # whose groups were found before it was made
            self._groups = Splitter(targets, ALONE, layers=_layers_of(rows)).grouping.ids

        self._fingerprint = fingerprints.of_batch((self._y, rows.groups))
        self._shuffles = None
        if options.permutations:
            self._shuffles = Shuffles(self._y, self._groups, options.permutations, options.seed)
        self._rows: list[ScoredRow] = []
        self._shuffled: list[Tensor] = []

    def add(self, columns: dict[str, tuple[Column, Column]]) -> None:
        """Fit and score a batch of layers, given each one's training and test features."""
        train = _with_columns(self._training.examples, {it: own[0] for it, own in columns.items()})
        test = _with_columns(self._test, {it: own[1] for it, own in columns.items()})
        device = self._options.device or next(iter(train.contents.columns.values())).device
        readouts = {} if self._options.shots else self._readouts(train, device)
        for layer in columns:
            with naming(f"the test features of {layer or 'the backbone'}"):
                require_width(test.width(layer), train.width(layer))
                x = test.features(layer)
                require_finite("x", x)
            self._score(layer, readouts.get(layer), x, device)

    def _score(
        self, layer: str, readout: Readout | None, test: Tensor, device: torch.device
    ) -> None:
        with isolated(device):
            fits = (
                self._few_shot(layer, test, device)
                if readout is None
                else [self._whole(readout, test)]
            )
            for fit in fits:
                outputs = torch.stack(fit.outputs).transpose(0, 1)
                n_new = self._task.n_outputs - outputs.shape[2]
                outputs = torch.nn.functional.pad(outputs, (0, n_new))
                scored = Predictions.of(outputs, self._y, groups=self._groups)
                self._rows.append(self._row(layer, fit, scored))
                if self._shuffles is not None:
                    self._shuffled.append(self._shuffles.scores(self._metric, scored, device))

    def finished(self) -> list[ScoredRow]:
        """Return the rows with their p-values, found among the layers at each number of shots."""
        step = max(len(self._options.shots), 1)
        for first in range(step if self._shuffled else 0):
            found = p_values(self._shuffled[first::step])
            for row, p_value in zip(self._rows[first::step], found, strict=True):
                row["p_value"] = p_value
        return self._rows

    def _readouts(self, train: Examples, device: torch.device) -> dict[str, Readout]:
        options = self._options
        recipe = Recipe(options.loss, "auto", None, options.standardize, progress=False)
        fitting = Fitting(self._goal, recipe, device, ALONE, is_compared=False, may_overwrite=False)
        return fitting.readouts(self._training._replace(examples=train), None)

    def _whole(self, readout: Readout, test: Tensor) -> _Fit:
        assert readout.head.report is not None
        alpha = readout.head.report.alpha
        alpha = _typical(alpha.tolist() if isinstance(alpha, Tensor) else [alpha])
        return _Fit(None, [readout.outputs(readout(test))], alpha, self.n_rows)

    def _few_shot(self, layer: str, test: Tensor, device: torch.device) -> Iterator[_Fit]:
        options = self._options
        if self._task.name != "classification":
            raise ValueError(
                f"shots counts examples of each class, but the task is {self._task.name}."
            )
        # An example's views are averaged, so that a shot is an example.
        training = self._training
        train = examples.for_scoring(
            training.examples.contents, training.classes, True, False, Doubts().say
        )
        y = targets_of(self._task, train, ALONE).y
        rows = drawn_rows(y, max(options.shots), options.draws, options.seed)
        x = train.features(layer)
        test = uploaded(test, device)  # once for all the numbers of shots
        for shots in options.shots:
            outputs, alphas = few_shot_outputs(x, rows[..., :shots], test, options.loss, device)
            blank = torch.zeros(
                len(test), self._task.n_outputs, dtype=outputs[0].dtype, device="cpu"
            )
            outputs = [blank.index_copy(1, y.unique(), own.cpu()) for own in outputs]
            yield _Fit(shots, outputs, _typical(alphas), rows.shape[1] * shots)

    def _row(self, layer: str, fit: _Fit, scored: Predictions) -> ScoredRow:
        score, spread = measured(self._metric, self._task, scored)
        row = ScoredRow(
            layer=layer,
            labels=self._labels,
            shots=fit.shots,
            metric=score.metric,
            score=score.score,
            low=score.low,
            high=score.high,
            chance=score.chance,
            p_value=None,
            alpha=fit.alpha,
            n_train=fit.n_train,
            n_test=score.n_rows,
        )
        row.spread = spread
        each = [
            METRICS[self._metric].of_each(own, scored.y, scored.shares) for own in scored.by_fit()
        ]
        row.per_target = torch.stack(each).mean(0)
        row.examples = self._fingerprint
        return row


def _with_columns(rows: Examples, columns: dict[str, Column]) -> Examples:
    """Return the examples with these features alone."""
    contents = rows.contents.regrouped({layer: [layer] for layer in columns})
    return rows._replace(contents=contents._replace(columns=columns))


def _checked_metric(metric: str | None, trained: Trained) -> str:
    task = trained.task
    names = metrics_of(task, 0 if trained.seen is None else len(trained.seen))
    known = [name for name in names if name != "calibration_error"]
    metric = metric or MAIN_METRICS[task.name]
    require_choice(f"metric, for {task.name} with {task.n_outputs} outputs,", metric, *known)
    return metric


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
        return sets.like(test, sets.origin_of(train), sets.headers_of(train, None), check)


def _labelled(contents: Contents, name: str) -> Contents:
    """Return the contents with that set of labels alone, and the rows that have them."""
    labels = contents.notes.labels[name]
    contents = contents._replace(notes=contents.notes._replace(labels={name: labels}))
    is_missing = labels.values.isnan() | (labels.values == IGNORED)
    return examples.weighted(examples.without_rows(contents, is_missing))


def _with_new_classes(task: Task, rows: Examples) -> tuple[Task, Examples]:
    """Number the classes that only the test set has after the others. They count as errors."""
    y = rows.y
    if task.name != "classification" or y.numel() != len(y):
        return task, rows
    is_new = y >= task.n_outputs
    new, places = y[is_new].unique(return_inverse=True)
    y = y.masked_scatter(is_new, (task.n_outputs + places).to(y.dtype))
    return task._replace(n_outputs=task.n_outputs + len(new)), rows._replace(y=y)


def _typical(alphas: list[float]) -> float:
    return alphas[0] if len(alphas) == 1 else statistics.geometric_mean(alphas)


def _split(training: Training) -> tuple[Training, Contents]:
    """Hold out a quarter of the rows. Both parts keep the groups that were found in any layer."""
    rows = training.examples
    data = targets_of(training.task, rows, ALONE)
    splitter = Splitter(data, ALONE, layers=_layers_of(rows))
    groups = splitter.grouping.ids
    contents = rows.contents
    if rows.groups is None:
        contents = contents._replace(notes=contents.notes._replace(groups=groups))

    splits = splitter.hold_out(quotas.SWEEP).splits
    split = splits[0] if splits else Split(None, torch.arange(0, device="cpu"))
    fitted = weights_of(split.training(data)).nonzero()[:, 0]
    weight = None if rows.weight is None else rows.weight[fitted]
    groups = None if groups is None else groups[fitted]
    if rows.groups is None and groups is not None and len(groups.unique()) < 2:
        groups = None  # the fit must find smaller ones
    kept = Examples(contents.at(fitted), rows.y[fitted], weight, groups)
    scored = split.test[splitter.grouping.may_score(split.test)]
    # One group that was only found still gets its score, with an interval that says nothing.
    _require_several_groups(None if rows.groups is None else rows.groups[scored])
    return training._replace(examples=kept), contents.at(scored)


def _layers_of(rows: Examples) -> Iterator[Tensor]:
    return map(rows.features, rows.names)


def _require_several_groups(groups: Tensor | None) -> None:
    if groups is not None:
        _require_several(len(groups.unique()), "groups")


def _require_several(count: int, unit: str) -> None:
    if count < 2:
        raise ValueError(
            f"An interval needs at least two {unit} to score, and there are {count}. Pass more "
            f"{unit}, or a test set that has them."
        )
