"""The fits and scores of one training set with one set of labels."""

import contextlib
import functools
import statistics
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_aihs.display.messages import Doubts
from torch_aihs.distributed.ranks import ALONE
from torch_aihs.evaluation.intervals import measured
from torch_aihs.evaluation.metrics import MAIN_METRICS, Metric, checked_metric
from torch_aihs.evaluation.permutations import Shuffles, p_values
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.extraction import fingerprints
from torch_aihs.features.contents import Column, Contents, Notes
from torch_aihs.features.matching import headers_of, origin_of
from torch_aihs.fitting.options import Alpha
from torch_aihs.inputs.data import require_finite
from torch_aihs.inputs.errors import naming
from torch_aihs.kernels.modes import isolated
from torch_aihs.probing import examples, user_metrics
from torch_aihs.probing.examples import Examples
from torch_aihs.probing.fitted import Fitted, Record
from torch_aihs.probing.layers import Fitting, Goal, Training, prepared
from torch_aihs.probing.readout import Readout, Recipe
from torch_aihs.probing.task import require_width, targets_of
from torch_aihs.rows.source import uploaded
from torch_aihs.studies import designs
from torch_aihs.studies.designs import Test
from torch_aihs.studies.refitting import refitted_scores
from torch_aihs.studies.saved import ScoredRow
from torch_aihs.studies.shots import drawn_examples, drawn_rows, few_shot_outputs

Columns = Mapping[str, Column]


class Options(NamedTuple):
    loss: str
    alpha: Alpha
    task: str
    metric: Any
    folds: Any
    shots: list[int]
    draws: int
    permutations: int
    standardize: bool
    check: bool
    seed: int
    device: torch.device | None


class _Fit(NamedTuple):
    """One layer's heads on one fold's training rows: a head, or one for each draw of the shots."""

    outputs: list[Tensor]  # for each test, of shape (rows, heads, outputs), on the host
    alphas: list[float]
    n_train: int
    fitted: Fitted | None = None


class Study:
    """With no `tests`, it holds out rows of its own, and scores them as the test named ""."""

    def __init__(
        self,
        train: Contents,
        tests: Mapping[str, Contents],
        labels: str,
        options: Options,
        doubts: Doubts,
    ) -> None:
        self._labels = labels
        self._options = options
        self._goal = Goal(options.task, n_classes=None, balance_classes=False, check=options.check)
        labelled = functools.partial(designs.labelled, labels)
        self._whole = prepared(train, self._goal, options.loss, ALONE, doubts.say, labelled)
        self._trainings = [self._whole]
        self._tests: dict[str, Test] = {}
        if not tests:
            self._trainings, self._tests[""] = designs.own_splits(
                self._whole, options.folds, options.check, doubts.say
            )
        self._trained = [designs.trained_of(training) for training in self._trainings]
        for name, contents in tests.items():
            with naming(f"the test set {name!r}") if len(tests) > 1 else contextlib.nullcontext():
                self._tests[name] = designs.given_test(
                    labelled(contents), self._trained[0], options.check, doubts.say
                )
        self.n_rows = max(len(training.examples.y) for training in self._trainings)
        self._scorers = {
            name: _Scorer(test, self._metric(test), options) for name, test in self._tests.items()
        }

    def add(self, of_train: Columns, of_tests: Mapping[str, Columns]) -> None:
        """Fit and score a batch of layers."""
        options = self._options
        device = options.device or next(iter(of_train.values())).device
        with isolated(device):
            by_fold = [
                dict(self._fits(fold, of_train, of_tests or {"": of_train}, device))
                for fold in range(len(self._trainings))
            ]
            for layer, shots in by_fold[0]:
                fits = [own[layer, shots] for own in by_fold]
                for place, scorer in enumerate(self._scorers.values()):
                    outputs = torch.cat([self._levelled(*pair, place) for pair in enumerate(fits)])
                    row = scorer.add(outputs, device, layer=layer, labels=self._labels, shots=shots)
                    row["alpha"] = _typical([alpha for fit in fits for alpha in fit.alphas])
                    row["n_train"] = min(fit.n_train for fit in fits)
                    row.fitted = [fit.fitted for fit in fits if fit.fitted is not None]
                    if options.permutations and options.folds is not None:
                        scorer.shuffled.append(self._refitted(layer, of_train, scorer, device))

    def finished(self) -> dict[str, list[ScoredRow]]:
        return {name: scorer.finished() for name, scorer in self._scorers.items()}

    def _metric(self, test: Test) -> Metric:
        metric = self._options.metric or MAIN_METRICS[test.task.name]
        if not isinstance(metric, str):
            return user_metrics.as_metric(metric, test.task)
        seen = self._trained[0].seen
        return checked_metric("metric", metric, self._whole.task, 0 if seen is None else len(seen))

    def _fits(
        self, fold: int, of_train: Columns, of_tests: Mapping[str, Columns], device: torch.device
    ) -> Iterator[tuple[tuple[str, int | None], _Fit]]:
        """Yield one fold's fit of each layer, at each number of shots."""
        training = self._trainings[fold]
        training = training._replace(examples=_with_columns(training.examples, of_train))
        train = training.examples
        pieces = [
            _with_columns(test.pieces[fold], of_tests[name]) for name, test in self._tests.items()
        ]
        readouts = {} if self._options.shots else self._readouts(training, device)
        for layer in of_train:
            with naming(f"the test features of {layer or 'the backbone'}"):
                for piece in pieces:
                    require_width(piece.width(layer), train.width(layer))
                tests = [_finite(piece.features(layer)) for piece in pieces]
            if layer in readouts:
                readout = readouts[layer]
                outputs = [readout.outputs(readout(x)).detach().cpu()[:, None] for x in tests]
                fitted = self._fitted(fold, train.contents.regrouped({layer: [layer]}), readout)
                yield (layer, None), _Fit(outputs, [_alpha_of(readout)], len(train.y), fitted)
                continue
            for shots, fit in self._few_shot(training, layer, tests, device):
                yield (layer, shots), fit

    def _readouts(self, training: Training, device: torch.device) -> dict[str, Readout]:
        options = self._options
        recipe = Recipe(options.loss, options.alpha, None, options.standardize, progress=False)
        fitting = Fitting(self._goal, recipe, device, ALONE, False, False, keeps_outputs=False)
        return fitting.readouts(training, None)

    def _fitted(self, fold: int, contents: Contents, readout: Readout) -> Fitted:
        (layer,) = contents.columns
        record = Record.of(
            origin_of(contents),
            **self._whole.classes._asdict(),
            loss=self._options.loss,
            chose_layers=False,
            headers=headers_of(contents, None),
        )
        findings = None if contents.source is None else contents.source.findings
        return Fitted({layer: readout}, record, findings, roster=self._trained[fold].roster)

    def _few_shot(
        self, training: Training, layer: str, tests: list[Tensor], device: torch.device
    ) -> Iterator[tuple[int, _Fit]]:
        options = self._options
        task = training.task
        are_classes = task.name == "classification"
        # An example's views are averaged, so that a shot is an example.
        contents = training.examples.contents
        train = examples.for_scoring(contents, training.classes, are_classes, False, Doubts().say)
        y = targets_of(task, train, ALONE).y
        draw = drawn_rows if are_classes else drawn_examples
        rows = draw(y, max(options.shots), options.draws, options.seed)
        x = train.features(layer)
        test = uploaded(tests[0] if len(tests) == 1 else torch.cat(tests), device)
        for shots in options.shots:
            drawn = rows[..., :shots]
            if are_classes and isinstance(options.alpha, str):
                found, alphas = few_shot_outputs(x, drawn, test, options.loss, device)
                blank = found[0].new_zeros(len(test), task.n_outputs, device="cpu")
                found = [blank.index_copy(1, y.unique(), own.cpu()) for own in found]
            else:
                sets = (_of_rows(training, layer, x, y, own) for own in drawn.flatten(1))
                readouts = [self._readouts(own, device)[layer] for own in sets]
                found = [readout.outputs(readout(test)).detach().cpu() for readout in readouts]
                alphas = list(map(_alpha_of, readouts))
            outputs = torch.stack(found, dim=1).split(list(map(len, tests)))
            yield shots, _Fit(list(outputs), alphas, drawn[0].numel())

    def _levelled(self, fold: int, fit: _Fit, place: int) -> Tensor:
        """Return a fit's outputs, without its mean where that would bias a pooled correlation.

        A fold's training mean is low just where its test rows' is high.
        """
        if self._options.folds is None or self._options.metric != "correlation":
            return fit.outputs[place]
        return fit.outputs[place] - self._trainings[fold].examples.y.double().mean(0)

    def _refitted(
        self, layer: str, of_train: Columns, scorer: "_Scorer", device: torch.device
    ) -> Tensor:
        test = scorer.test
        whole = self._whole
        rows = _with_columns(whole.examples, {layer: of_train[layer]})
        are_classes = whole.task.name == "classification"
        rows = examples.for_scoring(rows.contents, whole.classes, are_classes, False, Doubts().say)
        places = rows.places
        scored = torch.cat([piece.places for piece in test.pieces])
        order = torch.cat([scored, places[~torch.isin(places, scored)]])
        fitted = [torch.isin(order, own.examples.places).nonzero()[:, 0] for own in self._trainings]
        by_place = places.argsort()
        index = by_place[torch.searchsorted(places[by_place], order)]
        x = rows.features(layer).to(device)[index.to(device)]
        if self._options.standardize:
            spread = x.float().std(0)
            x = x / spread.where(spread > 0, 1)
        y = targets_of(test.task, rows._replace(weight=None), ALONE).y[index]
        assert scorer.shuffles is not None
        return refitted_scores(x, y, fitted, test, scorer.shuffles, scorer.metric)


class _Scorer:
    """The rows of the result for one test.

    Attributes:
        shuffled: For each of them, the statistic of the real labels and of each shuffle.
    """

    def __init__(self, test: Test, metric: Metric, options: Options) -> None:
        self.test = test
        self.metric = metric
        self.shuffled: list[Tensor] = []
        self.shuffles = None
        self._are_folds = options.folds is not None
        if options.permutations:
            folds = test.folds if self._are_folds else None
            self.shuffles = Shuffles(test.y, test.groups, options.permutations, options.seed, folds)
        self._n_shots = max(len(options.shots), 1)
        self._rows: list[ScoredRow] = []
        given = test.pieces[0].groups if len(test.pieces) == 1 else test.groups
        self._fingerprint = fingerprints.of_batch((test.y, given))

    def add(self, outputs: Tensor, device: torch.device, **keys: Any) -> ScoredRow:
        test = self.test
        metric = self.metric
        outputs = torch.nn.functional.pad(outputs, (0, test.task.n_outputs - outputs.shape[2]))
        scored = Predictions.of(outputs, test.y, groups=test.groups)
        score, spread = measured(metric, test.task, scored, self._are_folds)
        row = ScoredRow(
            **keys,
            metric=score.metric,
            score=score.score,
            low=score.low,
            high=score.high,
            chance=score.chance if metric.has_gradient else None,
            p_value=None,
            alpha=None,
            n_train=None,
            n_test=score.n_rows,
        )
        row.spread = spread
        row.examples = self._fingerprint
        row.per_target = spread.draws.mean()
        if metric.defined is not None:
            each = [metric.of_each(own, test.y, scored.shares) for own in scored.by_fit()]
            row.per_target = torch.stack(each).mean(0)
        self._rows.append(row)
        if self.shuffles is not None and not self._are_folds:
            self.shuffled.append(self.shuffles.scores(metric, scored, device))
        return row

    def finished(self) -> list[ScoredRow]:
        """Return the rows with their p-values, found among the layers at each number of shots."""
        step = self._n_shots
        for first in range(step if self.shuffled else 0):
            found = p_values(self.shuffled[first::step])
            for row, p_value in zip(self._rows[first::step], found, strict=True):
                row["p_value"] = p_value
        return self._rows


def _with_columns(rows: Examples, columns: Columns) -> Examples:
    """Return the examples with these features alone."""
    contents = rows.contents.regrouped({layer: [layer] for layer in columns})
    return rows._replace(contents=contents._replace(columns=columns))


def _of_rows(training: Training, layer: str, x: Tensor, y: Tensor, rows: Tensor) -> Training:
    contents = Contents.of({layer: x[rows.to(x.device)]}, Notes({}), None)
    return training._replace(examples=Examples(contents, y[rows], None, None))


def _finite(x: Tensor) -> Tensor:
    if not x.sum(dtype=torch.promote_types(x.dtype, torch.float32)).isfinite():
        require_finite("x", x)
    return x


def _alpha_of(readout: Readout) -> float:
    assert readout.head.report is not None
    return _typical(
        torch.as_tensor(readout.head.report.alpha, dtype=torch.float64).flatten().tolist()
    )


def _typical(alphas: list[float]) -> float:
    return (
        min(alphas) if len(set(alphas)) == 1 or 0 in alphas else statistics.geometric_mean(alphas)
    )
