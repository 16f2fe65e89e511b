"""Fitting one linear layer inside a model, from what goes into it."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_aihs.extraction.batches import Batch, Unpack
from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.labels import IGNORED
from torch_aihs.extraction.pixels import Pixels
from torch_aihs.extraction.pooling import Pool
from torch_aihs.extraction.sites import Input
from torch_aihs.features.feature_extractor import FeatureExtractor, preview
from torch_aihs.features.feature_set import FeatureSet, contents_of
from torch_aihs.fitting.options import Alpha
from torch_aihs.functional import lstsq
from torch_aihs.kernels.interrupts import completely
from torch_aihs.probing.probe import LinearProbe
from torch_aihs.solvers.report import Report

_Layer = nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d


@torch.no_grad()
def fit_layer(
    model: nn.Module,
    name: str,
    loader: Iterable[Any],
    *,
    alpha: Alpha = "auto",
    loss: Literal["squared", "logistic"] = "squared",
    task: Literal["auto", "classification", "multilabel", "regression"] = "auto",
    pool: Pool = None,
    tokenizer: Callable[..., Any] | None = None,
    unpack: Unpack | None = None,
    check: bool = True,
    standardize: bool = False,
    balance_classes: bool = False,
    progress: bool = True,
) -> Report:
    """Set one `nn.Linear` or 1 × 1 convolution to a probe of what goes into it.

    For classes it then gives calibrated logits, from which fine-tuning can start. Nothing else in
    the model changes, and a failure leaves the layer as it was. The other arguments are those of
    `LinearProbe`.

    Args:
        name: The layer's, as in `model.named_modules()`.
        pool: Where the layer runs on many positions of an example that has one label, how the model
            joins them, such as "mean" or "last". Labels of tokens or pixels need none.
    """
    layer = _checked_layer(model, name)
    n_outputs = len(layer.weight)
    probe = LinearProbe(
        nn.Identity(),
        alpha,
        loss=loss,
        task=task,
        n_classes=n_outputs if n_outputs > 1 else None,
        check=check,
        standardize=standardize,
        balance_classes=balance_classes,
        device=layer.weight.device,
        progress=progress,
    )
    if pool in ("max", "model") or isinstance(pool, list | tuple):
        raise ValueError(f"pool={pool!r} is not one linear pooling. Pass 'mean', 'cls' or 'last'.")
    reading = functools.partial(
        FeatureExtractor, model, Input(name), tokenizer=tokenizer, unpack=unpack, check=check
    )
    if pool is None:
        loader, batch, grid = preview(reading(), loader)
        pool = _pool_for(layer, batch, grid)
    features = reading(pool, progress=progress).extract(loader)
    if any(own.names for own in contents_of(features).notes.labels.values()):
        raise ValueError(
            "y holds names, and a layer's outputs have none. Number them with unpack=."
        )

    report = probe.fit(features).head.report
    assert report is not None
    is_classifier = probe.readouts.last().task.name == "classification"
    state = _state_for(layer, probe.to_linear(), features, report, is_classifier)
    completely(functools.partial(layer.load_state_dict, state, strict=False))
    return report


def _checked_layer(model: nn.Module, name: str) -> _Layer:
    layer = dict(model.named_modules(remove_duplicate=False)).get(name)
    if not isinstance(layer, _Layer) or not _is_pointwise(layer):
        fitting = [it for it, own in model.named_modules() if isinstance(own, _Layer)]
        raise ValueError(
            f"name={name!r} must be that of an nn.Linear, or of a 1 × 1 convolution with no "
            f"stride, padding or groups. The model's last linear layers are {fitting[-3:]}."
        )
    own = dict(layer.named_parameters(recurse=False))
    weight = own.get("weight")
    if weight is None or weight.is_meta or not weight.is_floating_point() or not weight.numel():
        raise ValueError(
            f"The weight of {name!r} is pruned, parametrised, quantised or not loaded, so a fit "
            "could not set it. Fit the plain layer first."
        )
    for path, module in model.named_modules():
        tensors = [*module.parameters(recurse=False), *module.buffers(recurse=False)]
        if module is not layer and any(_overlap(a, b) for a in own.values() for b in tensors):
            raise ValueError(
                f"The weights of {name!r} are tied to those of {path!r}, which would change too. "
                "Untie them first: layer.weight = nn.Parameter(layer.weight.clone())."
            )
    return layer


def _is_pointwise(layer: _Layer) -> bool:
    if isinstance(layer, nn.Linear):
        return True
    is_padded = not isinstance(layer.padding, str) and any(layer.padding)
    return {*layer.kernel_size, *layer.stride, layer.groups} == {1} and not is_padded


def _overlap(ours: Tensor, theirs: Tensor) -> bool:
    if theirs.layout != torch.strided or theirs.device != ours.device or not theirs.numel():
        return False
    first, second = sorted((ours, theirs), key=Tensor.data_ptr)
    return second.data_ptr() < first.data_ptr() + first.nbytes


def _pool_for(layer: _Layer, batch: Batch, grid: tuple[int, ...]) -> Pool:
    """Tell from the first batch's labels whether they are of examples, tokens or pixels."""
    y = next(iter(batch.labels.values()), None)
    if y is None or math.prod(grid) == 1:
        return None
    if len(grid) == 2 and y.ndim >= 3:
        return Pixels()
    could_be_targets = y.shape[1:] == layer.weight.shape[:1]
    if y.shape[1 : len(grid) + 1] != grid or could_be_targets:
        raise ValueError(
            f"The layer runs on {' × '.join(map(str, grid))} positions of each example, and y has "
            f"shape {tuple(y.shape)}. Say how the model joins them, as in pool='mean', 'cls' or "
            "'last', or pass pool='tokens' if each has a label."
        )
    ids = Call({"inputs": batch.inputs}).main()
    if ids is not None and ids.shape == y.shape and (ids.cpu() == y)[y != IGNORED].all():
        raise ValueError(
            "y is the inputs' own ids, so the layer would learn to repeat them. Shift y by one "
            "token with unpack=, or if that is meant, pass pool='tokens'."
        )
    return "tokens"


def _state_for(
    layer: _Layer, linear: nn.Linear, features: FeatureSet, report: Report, are_classes: bool
) -> dict[str, Tensor]:
    weight, bias = linear.weight.data, linear.bias.data
    if (len(weight), len(layer.weight)) == (2, 1) and are_classes:
        weight, bias = weight.diff(dim=0), bias.diff()  # the log-odds of the second class
    if weight.shape != layer.weight.shape[:2]:
        raise ValueError(
            f"The fit has {len(weight)} outputs of {weight.shape[1]} features, but the layer's "
            f"weight has shape {tuple(layer.weight.shape)}. Pass labels that suit it, or task=."
        )
    state = {"weight": weight, "bias": bias}
    if layer.bias is None:
        # For amounts, this is exactly the fit with no intercept.
        (x,) = features.features.values()
        constant = bias.expand(len(x), -1)
        options: dict[str, Any] = {"alpha": report.alpha, "sample_weight": features.sample_weight}
        state = {"weight": weight + lstsq(x.to(weight), constant, **options).coef.T}
    state = {key: own.to(layer.weight).view_as(getattr(layer, key)) for key, own in state.items()}
    if not all(own.isfinite().all() for own in state.values()):
        raise ValueError(
            f"The fitted weights are not finite in {layer.weight.dtype}. Drop any target that is "
            "NaN throughout, raise alpha, or use float32."
        )
    return state
