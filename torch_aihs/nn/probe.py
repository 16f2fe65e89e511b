"""A frozen backbone and the least-squares head that closes it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_aihs import fitting
from torch_aihs.nn.linear import AoptIHSLinear
from torch_aihs.nn.probing.backbone import OUTPUT, Pool, device_of, extract, require_layers
from torch_aihs.nn.probing.metrics import checked_metrics, score
from torch_aihs.nn.probing.readout import Readout, Recipe
from torch_aihs.nn.probing.store import Examples, collect
from torch_aihs.nn.probing.task import TASKS, Task, balanced, infer_task
from torch_aihs.problem.checks import Data, check_data, require_finite, require_rows
from torch_aihs.problem.ranks import Ranks
from torch_aihs.sketches.base import require_integer
from torch_aihs.solvers import Solver
from torch_aihs.solvers.base import require_choice


class LinearProbe(nn.Module):
    """A backbone, run in eval mode without gradients, and an `AoptIHSLinear` on its features.

    With a list of `layers`, every method that gives a result gives a dict of them by layer.

    Args:
        backbone: Any module. It may return a tensor, a tuple or a Hugging Face output.
        alpha: As for `AoptIHSLinear`.
        task: By default, class indices or one-hot rows mean "classification", other rows of 0
            and 1 mean "multilabel", and anything else "regression".
        n_classes: By default, one more than the largest class index.
        layers: The name of the submodule to probe in place of the output, or a list of them.
        pool: pool(output) or pool(output, attention_mask), giving (batch, features). By default,
            feature maps are averaged over space, and tokens over those that the mask keeps.
        standardize: Penalise the weights of standardised features. The head still takes raw ones.
        balance_classes: Give every class the same total weight.
        solver: As for `AoptIHSLinear`.
        progress: Whether to show progress bars.
    """

    def __init__(
        self,
        backbone: nn.Module,
        alpha: fitting.Alpha = "auto",
        *,
        task: Literal["auto", "classification", "multilabel", "regression"] = "auto",
        n_classes: int | None = None,
        layers: str | Sequence[str] | None = None,
        pool: Pool | None = None,
        standardize: bool = False,
        balance_classes: bool = False,
        solver: Solver | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(backbone, nn.Module):
            raise TypeError(
                f"backbone must be an nn.Module, not {type(backbone).__name__}. "
                "For features that are already extracted, pass nn.Identity()."
            )
        if pool is not None and not callable(pool):
            raise TypeError(f"pool must be a function of the backbone's output, not {pool!r}.")
        require_choice("task", task, "auto", *TASKS)
        if n_classes is not None:
            require_integer("n_classes", n_classes, 2)
        # Now, not after the backbone's pass. How many targets there are is not yet known.
        n_alphas = math.prod(np.shape(alpha))  # type: ignore[arg-type]
        fitting.check_settings(alpha, solver, None, 1, n_alphas)
        self._by_layer = layers is not None and not isinstance(layers, str)
        layers = OUTPUT if layers is None else layers
        self._layers = (layers,) if isinstance(layers, str) else tuple(layers)
        require_layers(backbone, self._layers)
        self.backbone, self.pool = backbone, pool
        self.alpha = alpha.detach() if isinstance(alpha, Tensor) else alpha
        self.task, self.n_classes, self.solver, self.progress = task, n_classes, solver, progress
        self.standardize, self.balance_classes = standardize, balance_classes
        self.readouts = nn.ModuleDict()

    @property
    def heads(self) -> dict[str, AoptIHSLinear]:
        """The fitted heads, by layer. The backbone's own output is named ""."""
        return {name: self._readout(name).head for name in self._layers}

    @property
    def head(self) -> AoptIHSLinear:
        """The fitted head: with several layers, that of the last one named."""
        return self._readout(self._layers[-1]).head

    def fit(
        self,
        loader: Iterable[Any],
        validation: Iterable[Any] | None = None,
        *,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> Self:
        """Run the backbone over the loader once, then solve. A failed fit changes nothing.

        Args:
            loader: Yields (inputs, y), (inputs, y, sample_weight), or dicts that hold "labels".
            validation: A loader on which to choose alpha and the temperature.
            process_group: The ranks among which the examples are shared. Every one must call `fit`.
        """
        ranks, recipe = Ranks(process_group), self._recipe()
        options = ("task", "n_classes", "standardize", "balance_classes")
        shared = {name: getattr(self, name) for name in options}
        ranks.require_same(**shared, layers=self._layers, validation=validation is not None)
        narrowest = torch.float32 if self.standardize else None
        train = self._collect(loader, self._features, "features", ranks, narrowest)
        task = infer_task(train.y, self.task, self.n_classes, ranks)
        if self.balance_classes and task.name != "classification":
            raise ValueError(
                f"balance_classes needs classes, but the task is {task.name}. Drop it."
            )
        held_out = None
        if validation is not None:
            held_out = self._collect(validation, self._features, "validation", ranks, narrowest)

        device = device_of(self.backbone) or train.device or torch.device("cpu")
        readouts = nn.ModuleDict()
        with fitting.isolated(device):
            for name in self._layers:
                data = self._data(train, name, task, ranks)
                checks = None
                if held_out is not None:
                    with fitting.naming("validation"):
                        checks = self._data(held_out, name, task, ranks, data.x.shape[1])
                dtype = fitting.solving_dtype(data.x.dtype)
                readout = Readout(data.x.shape[1], task, recipe, device, dtype)
                readouts[_key(name)] = readout
                with fitting.naming(f"the features of {name or 'the backbone'}"):
                    readout.fit(data, checks, recipe, ranks)
        self.readouts = readouts.train(self.training)
        return self

    def forward(self, inputs: Any = None, /, **named: Any) -> Any:
        """The head's scores, of shape (batch, outputs)."""
        return self._result(self._scores(_only(inputs, named)))

    def features(self, inputs: Any = None, /, **named: Any) -> Any:
        """The pooled features that the head sees."""
        return self._result(self._features(_only(inputs, named)))

    @torch.no_grad()
    def predict(self, inputs: Any = None, /, **named: Any) -> Any:
        """Class indices, rows of 0 and 1, or a regression's values."""
        scores = self._scores(_only(inputs, named))
        return self._result({n: self._readout(n).predictions(s) for n, s in scores.items()})

    @torch.no_grad()
    def predict_proba(self, inputs: Any = None, /, **named: Any) -> Any:
        """Probabilities, at the temperature that fitted held-out scores best."""
        scores = self._scores(_only(inputs, named))
        return self._result({n: self._readout(n).probabilities(s) for n, s in scores.items()})

    @torch.no_grad()
    def evaluate(
        self,
        loader: Iterable[Any],
        metrics: Any = None,
        *,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> Any:
        """What the metrics compute from the probabilities, or from a regression's values.

        Args:
            loader: As for `fit`. Its sample weights are not used.
            metrics: A torchmetrics metric, or a collection, list or dict of them. By default
                accuracy and calibration error; average precision and F1; or MSE and R².
            process_group: The ranks over which torchmetrics syncs. Every one must call `evaluate`.
        """
        ranks, results = Ranks(process_group), {}
        with ranks.together():
            task, weight = self._readout(self._layers[-1]).task, self.head.weight
            checked_metrics(metrics, task)
        scored = self._collect(loader, self._scores, "evaluating", ranks, None)
        for name in self._layers:
            with ranks.together():
                outputs, y = scored.features[name].to(weight), task.targets(scored.y)
                check_data(outputs, y, None, None, task.n_outputs)
                require_finite("the probe's output", outputs)
                require_finite("y", y)
            if task.name != "regression":
                outputs = self._readout(name).probabilities(outputs)
            results[name] = score(metrics, task, outputs, y.to(weight.device), ranks)
        return self._result(results)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.backbone.eval()
        return self

    def _load_from_state_dict(
        self, state_dict: Mapping[str, Tensor], prefix: str, *arguments: Any
    ) -> None:
        # The saved tensors give the sizes that a fit would have found.
        for name in self._layers:
            at = f"{prefix}readouts.{_key(name)}."
            if f"{at}task_code" in state_dict and f"{at}head.weight" in state_dict:
                weight = state_dict[f"{at}head.weight"]
                index, is_vector = state_dict[f"{at}task_code"].tolist()
                task = Task(TASKS[index], len(weight), bool(is_vector))
                old = getattr(self.readouts, _key(name), None)
                kind = (old.task, old.head.weight.shape) if isinstance(old, Readout) else None
                if kind == (task, weight.shape):
                    continue  # an optimiser may hold its parameters
                device = device_of(self.backbone) or weight.device
                readout = Readout(weight.shape[1], task, self._recipe(), device, weight.dtype)
                self.readouts[_key(name)] = readout.train(self.training)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _recipe(self) -> Recipe:
        return Recipe(self.alpha, self.solver, self.standardize, self.progress)

    def _readout(self, name: str) -> Readout:
        if _key(name) not in self.readouts:
            raise RuntimeError("The probe has no head yet. Call fit(loader) or load_state_dict().")
        readout = self.readouts[_key(name)]
        assert isinstance(readout, Readout)
        return readout

    def _features(self, inputs: Any) -> dict[str, Tensor]:
        return extract(self.backbone, self._layers, self.pool, inputs)

    def _scores(self, inputs: Any) -> dict[str, Tensor]:
        return {name: self._readout(name)(x) for name, x in self._features(inputs).items()}

    def _result(self, by_layer: dict[str, Any]) -> Any:
        return by_layer if self._by_layer else by_layer[self._layers[0]]

    def _collect(
        self,
        loader: Iterable[Any],
        run: Callable[[Any], dict[str, Tensor]],
        title: str,
        ranks: Ranks,
        narrowest: torch.dtype | None,
    ) -> Examples:
        with ranks.together():
            shown = title if self.progress and ranks.rank == 0 else None
            examples = collect(loader, run, shown, narrowest)
        return examples.completed(ranks)

    def _data(
        self, examples: Examples, name: str, task: Task, ranks: Ranks, width: int | None = None
    ) -> Data:
        with ranks.together():
            y = task.targets(examples.y)
            data = check_data(examples.features[name], y, examples.weight, width, task.n_outputs)
        weighted = len(y) if data.weight is None else int(data.weight.count_nonzero())
        require_rows(sum(ranks.gather(len(y))), sum(ranks.gather(weighted)))
        return balanced(data, ranks) if self.balance_classes else data


def _key(layer: str) -> str:
    """A layer's name in a form that a module's key may have."""
    return "output" if layer == OUTPUT else "at_" + layer.replace("_", "__").replace(".", "_")


def _only(inputs: Any, named: dict[str, Any]) -> Any:
    if (inputs is None) == (not named):
        raise TypeError("Pass the backbone's inputs as one argument, or all of them by name.")
    return named or inputs
