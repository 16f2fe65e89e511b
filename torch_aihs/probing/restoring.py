"""Checking a saved probe against the one that loads it, and making readouts that can take it."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.evaluation.task import Task
from torch_aihs.extraction import fingerprints
from torch_aihs.extraction.adapters import Declared
from torch_aihs.extraction.identity import Identity, adapters_difference, identity_of
from torch_aihs.extraction.layers import BLOCKS, HIDDEN_STATES
from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.origin import Origin
from torch_aihs.extraction.pooling import Pools, each_of
from torch_aihs.extraction.reading import Reading
from torch_aihs.extraction.rerooting import Rerooting
from torch_aihs.features.settings import Settings
from torch_aihs.nn.head import await_report
from torch_aihs.probing import record
from torch_aihs.probing.fitted import Fitted, Record, key_of
from torch_aihs.probing.readout import TASK_CODES, Readout, Recipe
from torch_aihs.probing.record import Stored
from torch_aihs.probing.sets import requested


class Loader(NamedTuple):
    """The probe that loads. Its settings must be the defaults or the saved ones."""

    settings: Settings
    recipe: Recipe
    device: torch.device | None
    fitted: Fitted


def ready_for(state: dict[str, Tensor], prefix: str, loader: Loader) -> Fitted:
    """Return a fitted state of the saved sizes, for torch to copy the saved values into.

    It takes the record out of `state`, and raises before the loading probe is touched.
    """
    settings = loader.settings
    stored = record.take(state, prefix, settings.blank_reading().sites, settings.pool)
    identity = stored.record.identity
    if identity is not None and stored.record.origin.applies_to(settings.backbone):
        if stored.has_backbone:  # whose weights it brings
            ours = Declared(settings.backbone).adapters_on()
            _require_same_backbone(adapters_difference(ours, identity.adapters), settings)
        else:
            stored = _beside(identity_of(settings.backbone), stored, state, prefix, settings)
    saved = _checked(stored.record, loader)
    if not stored.has_backbone:  # so that the probe's own loads into itself
        state.update(settings.backbone.state_dict(prefix=f"{prefix}backbone."))
    prefix += "readouts."

    recipe = loader.recipe._replace(loss=saved.loss)
    readouts = {}
    for layer in saved.origin.columns:
        old = getattr(loader.fitted, key_of(layer), None)
        readout = _readout_for(state, f"{prefix}{key_of(layer)}.", old, recipe, loader.device)
        if readout is not None:
            readouts[layer] = readout
        if readout is not None and readout is not old:
            await_report(readout.head, stored.reports.get(layer))
            readout.keep(stored.scores.get(layer))
    fitted = Fitted(readouts, saved)
    fitted.is_loaded = True
    return fitted


def _beside(
    ours: Identity, stored: Stored, state: dict[str, Tensor], prefix: str, settings: Settings
) -> Stored:
    """Return what was saved without a backbone, as it applies to this one or to its body."""
    saved = stored.record
    assert saved.identity is not None
    roots = saved.identity.roots_in(ours)
    if roots is None:
        _require_same_backbone(ours.difference(saved.identity), settings)
        return stored
    _require_same_backbone(adapters_difference(ours.adapters, saved.identity.adapters), settings)
    names_body = roots[1] in settings.request or HIDDEN_STATES in settings.request
    origin = Rerooting(*roots, names_body).of_origin(saved.origin)
    if origin is None:
        raise RuntimeError(
            "The probe was saved beside a model and reads places that this one, which only shares "
            "its body, does not give. Load it beside the kind of model that it was fitted on."
        )
    names = dict(zip(saved.origin.columns, origin.columns, strict=True))
    record.rename_readouts(state, prefix, {key_of(old): key_of(new) for old, new in names.items()})
    return stored._replace(
        record=saved._replace(**origin._replace(identity=ours)._asdict()),
        reports={names[name]: report for name, report in stored.reports.items()},
        scores={names[name]: score for name, score in stored.scores.items()},
    )


def _require_same_backbone(difference: str | None, settings: Settings) -> None:
    if difference is not None and settings.check:
        raise RuntimeError(
            f"The probe was fitted on a backbone with {difference} than this one has. Make them "
            "the same, or pass check=False if that is meant, or only the precision differs."
        )


def _checked(saved: Record, loader: Loader) -> Record:
    settings = loader.settings
    saved = saved._replace(pool=_checked_pool(saved, settings))
    if settings.normalize:
        _require("normalize", saved.normalize, settings.normalize)
    _require_same_tokens(saved.reading, settings)
    if settings.check and len({saved.reading.vocabulary, settings.vocabulary} - {None}) > 1:
        raise RuntimeError(
            "The probe was saved with a tokenizer that has another vocabulary. Pass that one, or "
            "check=False if this one gives the same ids."
        )
    named = settings.blank_reading().sites
    layers = tuple(named)
    if not saved.chose_layers:
        if layers not in ((), (OUTPUT,)) and not set(saved.reading.layers) <= set(layers):
            _require("layers", list(saved.reading.layers), list(layers))
        return saved

    if not layers:  # only a pass could tell them
        if not saved.reading.layers:  # and nothing was recorded
            _require("layers", "names", "all")
        asked = saved.reading.request or saved.reading.layers
        if settings.request != (BLOCKS,) and not _means(settings, saved.reading):
            _require("layers", list(asked), list(settings.request))
        return saved
    sites = {layer: saved.reading.sites.get(layer, site) for layer, site in named.items()}
    reading = dataclasses.replace(saved.reading, sites=sites)
    return saved._replace(
        **Origin.of(reading, saved.pool, saved.normalize, saved.identity)._asdict()
    )


def _means(settings: Settings, reading: Reading) -> bool:
    """True if the probe's `layers` name the saved ones, though in other words."""
    try:
        return requested(settings, reading) == list(reading.layers)
    except ValueError:
        return False


def _checked_pool(saved: Record, settings: Settings) -> Pools:
    pool = settings.pool
    if callable(pool) and callable(saved.pool):
        if settings.check and fingerprints.functions_differ(pool, saved.pool):
            raise RuntimeError(
                "The probe was saved with another function as pool. Pass that one, or check=False "
                "if this one gives the same features."
            )
        return pool
    # A set's probe may have named some of its poolings.
    saved_names = [own or "mean" for own in each_of(saved.pool)]
    is_among = not saved.chose_layers and all(own in saved_names for own in each_of(pool))
    needs_function = callable(saved.pool) and saved.origin.applies_to(settings.backbone)
    if needs_function or not (pool is None or is_among):
        _require("pool", saved.pool, pool)
    return saved.pool


def _require_same_tokens(saved: Reading, settings: Settings) -> None:
    if settings.skip_first:
        _require("skip_first", saved.skip_first, settings.skip_first)
    if settings.skip_ids:
        _require("skip_ids", saved.skip_ids, settings.skip_ids)


def _require(option: str, saved: object, given: object) -> None:
    def shown(value: object) -> str:
        return "a function" if callable(value) else repr(value)

    if saved != given:
        raise RuntimeError(
            f"The probe was saved with {shown(saved)} as {option}, but this one has "
            f"{shown(given)}, and would predict from other features. Make it with the same "
            f"{option}."
        )


def _readout_for(
    state: dict[str, Tensor],
    prefix: str,
    old: Readout | None,
    recipe: Recipe,
    device: torch.device | None,
) -> Readout | None:
    """Return a readout of the saved size, or the old one if the state dict lacks this layer."""
    if f"{prefix}task_code" not in state or f"{prefix}head.weight" not in state:
        return old
    weight = state[f"{prefix}head.weight"]
    if weight.ndim != 2 or not weight.is_floating_point():
        raise _damaged(f"{prefix}head.weight", "is not a floating-point matrix")
    for name, n_axes in {"head.bias": 1, "temperature": 1, "offset": 1, "mixing": 2}.items():
        if prefix + name in state and state[prefix + name].shape != weight.shape[:1] * n_axes:
            raise _damaged(
                prefix + name,
                f"has shape {tuple(state[prefix + name].shape)}, but '{prefix}head.weight' has "
                f"{len(weight)} outputs",
            )
    task = _task_of(state, f"{prefix}task_code", n_outputs=len(weight))
    readout = Readout(weight.shape[1], task, recipe, device or weight.device, weight.dtype)
    if old is not None and old.task == task and old.head.weight.shape == weight.shape:
        # An optimiser may hold the old parameters, and they keep their dtype and device.
        readout.head.weight = old.head.weight
        readout.head.bias = old.head.bias
        readout.temperature = old.temperature
        readout.offset = old.offset
    if f"{prefix}mixing" in state:
        readout.mixing = torch.zeros_like(readout.offset).expand(len(weight), -1).contiguous()
    return readout


def _task_of(state: dict[str, Tensor], key: str, n_outputs: int) -> Task:
    names = {code: name for name, code in TASK_CODES.items()}
    code = state[key].tolist()
    if state[key].shape != (2,) or code[0] not in names or code[1] not in (0, 1):
        raise _damaged(key, f"holds {code}, which names no task")
    return Task(names[code[0]], n_outputs, is_vector=bool(code[1]))


def _damaged(key: str, fault: str) -> RuntimeError:
    return RuntimeError(f"The state dict's {key!r} {fault}. Load it as it was saved.")
