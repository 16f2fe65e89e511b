"""A frozen backbone and the linear head that closes it."""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_aihs.display.messages import Doubts
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.evaluation.intervals import Score
from torch_aihs.evaluation.metrics import MAIN_METRICS
from torch_aihs.evaluation.task import TASKS
from torch_aihs.extraction.batches import Unpack
from torch_aihs.extraction.layers import Layers, checked_request
from torch_aihs.extraction.modules import device_of
from torch_aihs.extraction.pooling import at_least_float32
from torch_aihs.features import settings
from torch_aihs.features.feature_set import FeatureSet, contents_of
from torch_aihs.features.matching import headers_of, like
from torch_aihs.features.settings import PoolOption, Settings
from torch_aihs.fitting.options import Alpha, check_alpha_and_solver
from torch_aihs.inputs.errors import naming
from torch_aihs.inputs.options import checked_device, require_choice, require_integer
from torch_aihs.kernels.interrupts import completely
from torch_aihs.kernels.modes import untraced
from torch_aihs.nn.head import require_constant
from torch_aihs.nn.linear import AoptIHSLinear
from torch_aihs.nn.logistic import AoptIHSLogistic
from torch_aihs.probing import (
    decisions,
    dense,
    evaluation,
    overlap,
    pictures,
    predicting,
    record,
    restoring,
    sets,
    summary,
)
from torch_aihs.probing.evaluation import Asked
from torch_aihs.probing.fitted import Fitted, Record
from torch_aihs.probing.intake import Batches, Intake
from torch_aihs.probing.layers import Fitting, Goal, prepared
from torch_aihs.probing.readout import Readout, Recipe
from torch_aihs.probing.scoring import scored_rows
from torch_aihs.probing.training import loss_of
from torch_aihs.solvers import Solver

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A load sets these from the record.
_LOADED_OPTIONS = "pool", "normalize", "loss", "skip_first", "skip_ids"


class LinearProbe(nn.Module):
    """A backbone, run in eval mode without gradients, and a solved head on its features.

    With several `layers`, every method that gives a result gives a dict of them by layer. Those
    that take a batch's inputs also take a `FeatureSet`, and give a row for each of its rows. An
    option that is changed after a fit takes effect at the next one.

    Args:
        backbone: Any module. It may return a tensor, a tuple or a Hugging Face output.
        alpha: The penalty: a number, "auto" or an `AlphaSearch`.
        loss: "squared" for an `AoptIHSLinear` head, or "logistic" for an `AoptIHSLogistic`.
        task: By default, names, class indices or one-hot rows mean "classification", other rows
            of 0 and 1 mean "multilabel", and anything else "regression".
        n_classes: By default, one more than the largest class index.
        layers: What to probe in place of the output: a submodule's name, a pattern such as
            "h.*.mlp", a block's number, "embeddings", "all" for every block, or a list of these.
            "hidden_states" is the embeddings, every block and the final hidden state. An `Input`
            reads what goes into a module, whole or by attention head.
        pool: How tokens or pixels become one vector: "mean" (the default), "max", "cls" (the
            first) or "last", none of which counts padding. Or "model" for the model's own
            embedding, "tokens" for a row each, `Pixels` for masks and depth maps, or a function
            pool(output) or pool(output, attention_mask) that gives (batch, features). A list of
            names gives a head for each, as "layer:pooling".
        tokenizer: The backbone's. Batches and predictions may then hold strings.
        skip_first: How many of each example's first tokens to leave out of the pooling.
        skip_ids: The ids of tokens to leave out, such as a tokenizer's `all_special_ids`.
        normalize: Scale each feature vector to unit length.
        unpack: unpack(batch), giving (inputs, y), and perhaps sample_weight and then groups.
        check: Test, on a few examples, that features depend neither on the rest of the batch,
            nor on padding, nor on the run. Also refuse to score rows or groups that were fitted,
            and amounts that look like a code for a missing one.
        standardize: Penalise the weights of standardised features. The head still takes raw ones.
        balance_classes: Give every class the same total weight.
        solver: The head's solver. By default `AoptIHS()`.
        device: Where the heads are fitted and kept. By default the backbone's, or else the
            features'.
        progress: Whether to show progress bars.
    """

    def __init__(
        self,
        backbone: nn.Module,
        alpha: Alpha = "auto",
        *,
        loss: Literal["squared", "logistic"] = "squared",
        task: Literal["auto", "classification", "multilabel", "regression"] = "auto",
        n_classes: int | None = None,
        layers: Layers = None,
        pool: PoolOption = None,
        tokenizer: Callable[..., Any] | None = None,
        skip_first: int = 0,
        skip_ids: Iterable[int] = (),
        normalize: bool = False,
        unpack: Unpack | None = None,
        check: bool = True,
        standardize: bool = False,
        balance_classes: bool = False,
        solver: Solver | None = None,
        device: torch.device | str | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__()
        settings.require_backbone(backbone)
        pool = settings.checked_pool(pool)
        skip_ids = settings.checked_skips(pool, skip_first, skip_ids)
        settings.require_unpack(unpack)
        require_choice("task", task, "auto", *TASKS)
        require_choice("loss", loss, "squared", "logistic")
        if loss == "logistic" and task == "regression":
            raise ValueError("loss='logistic' cannot fit task='regression'. Drop one of them.")
        if n_classes is not None:
            require_integer("n_classes", n_classes, 2)
        # Now, not after the backbone's pass. How many targets there are is not yet known.
        n_alphas = math.prod(np.shape(alpha))  # type: ignore[arg-type]
        check_alpha_and_solver(loss_of(loss, task), alpha, solver, n_alphas)
        require_constant(alpha)

        self.backbone = backbone
        self.alpha = alpha.detach() if isinstance(alpha, Tensor) else alpha
        self.loss: str = loss
        self.task = task
        self.n_classes = n_classes
        self.pool = pool
        self.skip_first = int(skip_first)
        self.skip_ids = skip_ids
        self.normalize = normalize
        self.unpack = unpack
        self.check = check
        self.standardize = standardize
        self.balance_classes = balance_classes
        self.solver = solver
        self._device = checked_device(device)
        self.progress = progress
        self._layers, self._by_layer = checked_request(backbone, layers)
        self._names_layers = layers is not None
        self._tokenizer = settings.checked_tokenizer(tokenizer, backbone)
        self.readouts = Fitted()
        self._surveyed: predicting.Plans = {}  # a cache

    @property
    def heads(self) -> dict[str, AoptIHSLinear | AoptIHSLogistic]:
        """The fitted heads, by layer. The backbone's own output is named ""."""
        return {name: readout.head for name, readout in self.readouts.by_layer().items()}

    @property
    def head(self) -> AoptIHSLinear | AoptIHSLogistic:
        """The fitted head: with several layers, that of the last."""
        return self.readouts.last().head

    @property
    def classes(self) -> list[Any] | None:
        """The labels, in the order of the outputs: sorted names, or indices. None for amounts."""
        fitted = self.readouts
        task = fitted.last().task
        if task.name == "regression":
            return None
        return list(fitted.required_record().names or range(task.n_outputs))

    @property
    def class_names(self) -> list[str] | None:
        """The labels if they are names, or else the names that the training data set declares."""
        made = self.readouts.required_record()
        names = made.names or made.declared
        return None if names is None else names[: self.readouts.last().task.n_outputs]

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """By layer: the held-out "metric", "score", "low", "high", "chance" and "n_rows"."""
        return {name: own._asdict() for name, own in summary.held_out_scores(self.readouts).items()}

    @property
    def held_out(self) -> Any:
        """The `rows` that the fit held out, their calibrated `outputs`, and their labels `y`."""
        readouts = self.readouts.by_layer()
        return self._result({name: decisions.held_out_of(own) for name, own in readouts.items()})

    @untraced
    def fit(
        self,
        loader: Batches,
        validation: Batches | None = None,
        *,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> Self:
        """Run the backbone over the loader once, then solve. A failed fit changes nothing.

        Args:
            loader: Yields (inputs, y), (inputs, y, sample_weight), dicts that hold "labels" and
                perhaps "groups", or whatever `unpack` takes. Or a `FeatureSet`: no backbone then
                runs, and the probe takes the set's layers and pooling, or those of them it names.
            validation: A loader or a set on which to choose alpha and calibrate.
            process_group: The ranks among which the examples are shared. Every one must call `fit`.
        """
        ranks = Ranks(process_group)
        is_extracted = isinstance(loader, FeatureSet)
        self._require_agreement(ranks, is_extracted, validation)
        doubts = Doubts()
        intake = self._intake(ranks, doubts)
        train = intake.training(loader, self._names_layers)

        goal = Goal(self.task, self.n_classes, self.balance_classes, self.check)
        training = prepared(train.contents, goal, self.loss, ranks, doubts.say)
        headers = headers_of(train.contents, self.backbone)
        trained = training.trained(overlap.sums_if_named(train.contents), ranks)
        if self.n_classes is not None:  # which says that some may have no examples
            trained = trained._replace(seen=None)
        held_out = None
        if validation is not None:
            contents = intake.validation(validation, train, headers).numbered()
            sums = overlap.sums_if_named(contents)
            with naming("validation"):
                held_out = scored_rows(contents, sums, trained, self.check, ranks, doubts.say)

        is_compared = self._by_layer or len(train.origin.columns) > 1
        device = self._device or device_of(self.backbone) or train.device or torch.device("cpu")
        fitting = Fitting(goal, self._recipe(), device, ranks, is_compared, not is_extracted)
        readouts = fitting.readouts(training, held_out)

        names = training.classes._asdict()
        made = Record.of(
            train.origin, **names, loss=self.loss, chose_layers=not is_extracted, headers=headers
        )
        source = train.contents.source
        findings = None if source is None else source.findings
        fitted = Fitted(
            readouts, made, findings, tuple(doubts.said), train.remedies, trained.roster
        )
        self.readouts = fitted.train(self.training)
        return self

    def forward(self, inputs: Any = None, /, **named: Any) -> Any:
        """Return calibrated logits, or amounts, of shape `(batch, *tokens, outputs)`."""
        return self._result(self._logits(_only(inputs, named), lambda _, logits: logits))

    # A strict torch.export does not count positional-only parameters.
    forward.__signature__ = inspect.signature(lambda self, inputs=None, **named: None)  # type: ignore[attr-defined]

    def features(self, inputs: Any = None, /, **named: Any) -> Any:
        """Return the features that the head sees, averaged over any views. `Pixels` gives maps."""
        features = self._features(self.readouts, _only(inputs, named))
        return self._result({name: at_least_float32(x) for name, x in features.items()})

    @torch.no_grad()
    def predict(self, inputs: Any = None, /, **named: Any) -> Any:
        """Return indices into `classes`, rows of 0 and 1, or a regression's values."""
        return self._result(self._logits(_only(inputs, named), Readout.chosen, by_image=True))

    @torch.no_grad()
    def predict_proba(self, inputs: Any = None, /, **named: Any) -> Any:
        """Return a logistic head's own probabilities, or ones calibrated on held-out scores."""
        if self.readouts.last().task.name == "regression":
            raise ValueError("A regression probe has no probabilities. Call predict instead.")
        return self._result(self._logits(_only(inputs, named), Readout.probabilities))

    @torch.no_grad()
    def evaluate(
        self,
        loader: Batches,
        metrics: Any = None,
        *,
        weighted: bool | None = None,
        per_target: bool = False,
        interval: bool = False,
        check: bool | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> Any:
        """Return what the metrics compute from the probabilities, or a regression's values.

        Args:
            loader: As for `fit`.
            metrics: A torchmetrics metric, a function metric(outputs, y) or one of scikit-learn's,
                or a collection, list or dict of them. By default accuracy, calibration error, mean
                per-class recall, for two classes AUROC, and beyond five, top-5 accuracy; average
                precision and F1; or MSE, R² and correlation. Or some of those, by name. With
                `Pixels`, "mean_iou", accuracy and each class's "iou", or the errors of a depth.
            weighted: Whether the batches' weights count. If unset they do not, and a warning
                says so. A row of weight 0 is left out either way.
            per_target: Give each target's, label's or class's own score, where a metric is their
                mean. One that has none is NaN.
            interval: Give each named metric as in `scores`, with its 95% interval and its chance.
            check: Overrides the probe's, once. False scores rows or groups that were fitted.
            process_group: The ranks among which the examples are shared. Every one must call it.
        """
        ranks = Ranks(process_group)
        check = bool(self.check if check is None else check)
        ranks.require_same(check=check)
        asked = Asked(metrics, weighted, per_target, interval, None)
        return self._result(self._evaluated(loader, asked, check, ranks))

    @torch.no_grad()
    def threshold(self, fpr: float, negatives: Any = None) -> Any:
        """Return the probability of the second class that a share `fpr` of new negatives exceed.

        For several labels, it has one for each.

        Args:
            fpr: The rate of false positives, which holds on average.
            negatives: A `FeatureSet` or a batch of inputs that was not fitted, all of them
                negative. By default the fit's held-out negatives.
        """
        fitted = self.readouts
        decisions.require_rate(fitted.last(), fpr)
        outputs: dict[str, Tensor] = {}
        if isinstance(negatives, FeatureSet) and self.check:
            sets.require_new_negatives(contents_of(negatives), fitted)
        if negatives is not None:
            rows = predicting.without_padding(_only(negatives, {}), fitted, self._settings())
            outputs = self._logits(rows, Readout.probabilities)
        readouts = fitted.by_layer().items()
        return self._result(
            {name: decisions.threshold(own, fpr, outputs.get(name)) for name, own in readouts}
        )

    def direction(self) -> Any:
        """Return the unit vector, among `features`, from the first of two classes to the second."""
        readouts = self.readouts.by_layer()
        return self._result({name: decisions.direction(own) for name, own in readouts.items()})

    def summary(self) -> str:
        """Describe what was read, how it was pooled, the task, alpha and the held-out score."""
        return summary.summarise(self.backbone, self.readouts)

    def plot(self, loader: Batches | None = None, metric: str | None = None) -> "Figure":
        """Score against layer, with bands and chance: on `loader`, or on the fit's held-out rows.

        Args:
            loader: As for `evaluate`.
            metric: With a loader, a default metric's name. Else accuracy, average precision or R².
        """
        fitted = self.readouts
        metric = metric or MAIN_METRICS[fitted.last().task.name]
        if loader is None:
            return summary.plot_layers(
                summary.held_out_scores(fitted, metric), f"held-out {metric}"
            )
        with torch.no_grad():
            asked = Asked(metric, weighted=False, per_target=False, interval=True, tallier=None)
            found = self._evaluated(loader, asked, self.check, Ranks())
        return summary.plot_layers({name: Score(**own) for name, own in found.items()}, metric)

    @torch.no_grad()
    def plot_pixels(self, loader: Iterable[Any], n_images: int = 4) -> "Figure":
        """Draw a loader's first images, beside their masks and each layer's predictions."""
        require_integer("n_images", n_images, 1)
        fitted = self.readouts
        task = fitted.last().task
        pixels = dense.pixels_of(fitted)
        if pixels is None or isinstance(loader, FeatureSet):
            raise ValueError("plot_pixels needs a fit with pool=Pixels(), and a loader of images.")
        batches = self._intake(Ranks(), Doubts(fitted.doubts)).batches(loader, fitted)
        predict = functools.partial(self._logits, finish=Readout.chosen, by_image=True)
        return pictures.plot(batches, predict, n_images, pixels, task, self.class_names)

    def __getitem__(self, layer: str) -> Self:
        """Return a probe of that layer alone. It shares the backbone, and runs what it needs."""
        fitted = self.readouts
        if layer not in fitted.by_layer():
            raise KeyError(f"The probe has no layer {layer!r}, only {list(fitted.by_layer())}.")
        one = copy.copy(self)
        one._modules = dict(self._modules)
        one.readouts = fitted.only(layer).train(self.training)
        one._by_layer = False
        one._surveyed = {}
        origin = one.readouts.required_record().origin
        if origin.applies_to(self.backbone):  # so that a refit is of the same features
            one._layers = origin.reading.layers
            one._names_layers = True
            pools = tuple(dict.fromkeys(pool for _, pool in origin.parts(layer)))
            one.pool = pools[0] if len(pools) == 1 else pools  # type: ignore[assignment]
        return one

    __iter__ = None  # or `in` would try to index it by number

    def best(self) -> Self:
        """Return a probe of the layer that scored best on held-out rows, not on a test set."""
        layers = list(self.heads)
        if len(layers) == 1:
            return self[layers[0]]
        scores = self.scores
        return self[max(layers, key=lambda layer: scores[layer]["score"])]

    def to_linear(self) -> nn.Linear:
        """Return a plain layer from `features` to the calibrated logits, or to amounts."""
        readouts = self.readouts.by_layer()
        if len(readouts) > 1:
            raise ValueError(
                f"The probe has a head for each of {list(readouts)}. Call best().to_linear(), or "
                "probe[layer].to_linear()."
            )
        return self.readouts.last().as_linear()

    def train(self, mode: bool = True) -> Self:
        """Set the probe's mode. The backbone keeps its own, since others may be training it."""
        self.training = mode
        for child in self.children():
            if child is not self.backbone:
                child.train(mode)
        return self

    def state_dict(self, *args: Any, backbone: bool = True, **options: Any) -> Any:
        """Return the state. With `backbone=False` it is small, and needs the same weights."""
        if backbone:
            return super().state_dict(*args, **options)
        prefix = options.pop("prefix", "")
        self.readouts.required_record()
        state = self.readouts.state_dict(*args, prefix=f"{prefix}readouts.", **options)
        state[prefix + record.KEY] = record.encode(self.readouts, has_backbone=False)
        return state

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load as any module does. A load that fails leaves the heads and options as they were."""
        fitted = self.readouts
        options = {name: getattr(self, name) for name in _LOADED_OPTIONS}
        tensors = [part.detach() for part in fitted.state_dict(keep_vars=True).values()]
        values = [tensor.clone() for tensor in tensors]

        def put_back() -> None:
            for tensor, value in zip(tensors, values, strict=True):
                with torch.inference_mode(tensor.is_inference()):
                    tensor.copy_(value)
            self._set(readouts=fitted, **options)

        try:
            return super().load_state_dict(state_dict, strict, assign)
        except BaseException:
            completely(put_back)
            raise

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.readouts.record is not None:
            destination[prefix + record.KEY] = record.encode(self.readouts, has_backbone=True)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        if any(key.startswith(f"{prefix}readouts.") for key in state):
            loader = restoring.Loader(
                settings=self._settings(),
                recipe=self._recipe(),
                device=self._device or device_of(self.backbone),
                fitted=self.readouts,
            )
            fitted = restoring.ready_for(state, prefix, loader).train(self.training)
            saved = fitted.record
            assert saved is not None
            self._set(readouts=fitted, loss=saved.loss)
            if saved.chose_layers:  # or else a set did, and the options were not the probe's
                self._set(pool=saved.pool, normalize=saved.normalize)
                self._set(skip_first=saved.reading.skip_first, skip_ids=saved.reading.skip_ids)
        super()._load_from_state_dict(state, prefix, *others)

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            setattr(self, name, value)

    def _require_agreement(
        self, ranks: Ranks, is_extracted: bool, validation: Batches | None
    ) -> None:
        ranks.require_same(
            loss=self.loss,
            task=self.task,
            check=bool(self.check),
            n_classes=self.n_classes,
            standardize=self.standardize,
            balance_classes=self.balance_classes,
            **self._settings().described(),
            loader=is_extracted,
            validation=None if validation is None else isinstance(validation, FeatureSet),
        )

    def _intake(self, ranks: Ranks, doubts: Doubts) -> Intake:
        return Intake(self._settings(), self.unpack, self.progress, ranks, doubts)

    def _recipe(self) -> Recipe:
        return Recipe(self.loss, self.alpha, self.solver, self.standardize, self.progress)

    def _settings(self) -> Settings:
        return Settings(
            backbone=self.backbone,
            request=self._layers,
            pool=settings.checked_pool(self.pool),
            skip_first=self.skip_first,
            skip_ids=tuple(self.skip_ids),
            normalize=self.normalize,
            check=self.check,
            tokenizer=self._tokenizer,
        )

    def _features(self, fitted: Fitted, inputs: Any) -> dict[str, Tensor]:
        if isinstance(inputs, FeatureSet):
            contents = contents_of(inputs)
            if fitted.record is not None:
                contents = like(contents, fitted.record.origin, fitted.record.headers, self.check)
            return {name: contents.features(name) for name in contents.columns}
        return predicting.features_of(inputs, fitted, self._settings(), self._surveyed)

    def _logits(
        self, inputs: Any, finish: Callable[[Readout, Tensor], Tensor], by_image: bool = False
    ) -> dict[str, Tensor]:
        """Return each layer's finish(readout, logits). `by_image` spares a dense probe's memory."""
        fitted = self.readouts  # read once, since another thread may refit
        readouts = fitted.by_layer()
        if dense.pixels_for(inputs, fitted, self.backbone) is not None:
            maps = predicting.maps_of(inputs, fitted, self._settings())
            return dense.finished(fitted, maps, finish, by_image)
        features = self._features(fitted, inputs)
        return {
            name: finish(own, own.logits(own(features[name]))) for name, own in readouts.items()
        }

    def _evaluated(
        self, loader: Batches, asked: Asked, check: bool, ranks: Ranks
    ) -> dict[str, Any]:
        fitted = self.readouts
        with ranks.together():
            pixels = dense.pixels_for(loader, fitted, self.backbone)
            if pixels is not None:
                asked = asked._replace(tallier=dense.Tallier(fitted, pixels))
            asked = evaluation.checked(fitted, asked)
        doubts = Doubts(fitted.doubts)
        scores, sums = self._intake(ranks, doubts).scores(loader, fitted, check, asked.tallier)
        rows = evaluation.rows_to_score(
            fitted, scores, sums, check, self.n_classes is None, ranks, doubts.say
        )
        return evaluation.evaluate(fitted, rows, asked, ranks, doubts.say)

    def _result(self, by_layer: dict[str, Any]) -> Any:
        is_single = len(by_layer) == 1 and not self._by_layer
        return next(iter(by_layer.values())) if is_single else by_layer


def probe_of(fitted: Fitted) -> LinearProbe:
    """Return a probe with a copy of one layer's fit, which takes that layer's features."""
    (layer,) = fitted.by_layer()
    probe = LinearProbe(nn.Identity())
    probe.readouts = fitted.only(layer)
    probe.loss = fitted.required_record().loss
    return probe


def _only(inputs: Any, named: dict[str, Any]) -> Any:
    if (inputs is None) == (not named):
        raise TypeError("Pass the backbone's inputs as one argument, or all of them by name.")
    if isinstance(inputs, DataLoader | Iterator):
        raise TypeError(
            f"The inputs must be one batch or a FeatureSet, not a {type(inputs).__name__}. Call "
            "this on each batch's inputs in turn."
        )
    return named or inputs
