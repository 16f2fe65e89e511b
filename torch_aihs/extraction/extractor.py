"""From a batch's inputs to each layer's features."""

# A strict torch.export cannot trace the annotations of nested functions.
from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.extraction import masks, modules, padding, pooling, verify
from torch_aihs.extraction.adapters import entry_of
from torch_aihs.extraction.adapters.huggingface import sparing_options
from torch_aihs.extraction.calls import Call, calls_for
from torch_aihs.extraction.frozen import Hooks, eager, while_frozen, without_trace
from torch_aihs.extraction.layers import EMBEDDINGS
from torch_aihs.extraction.lockstep import Lockstep
from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.padding import ByLayer
from torch_aihs.extraction.pooling import Features, Pool, Pools
from torch_aihs.extraction.reading import Reading, Remedy
from torch_aihs.kernels.transfer import sent

T = TypeVar("T")


class _Unreadable(Exception):
    """The backbone ran, so another way of calling it will not mend the cause."""


class Failure(NamedTuple):
    """Why no call gave features."""

    error: BaseException
    has_run: bool  # whether the backbone took the call, and its output could not be read


class _HasEnough(BaseException):
    """Ends a pass that has shown all that it was run for."""


@dataclasses.dataclass
class Extractor:
    """`remedies` holds what was found to undo padding on the right (True) and elsewhere."""

    backbone: nn.Module
    pool: Pools
    normalize: bool
    check: bool
    reading: Reading
    remedies: dict[bool, padding.Tested] = dataclasses.field(default_factory=dict)
    lockstep: Lockstep | None = None
    say: Callable[[str], None] = warn_at_caller

    @property
    def pools(self) -> tuple[Pool, ...]:
        return pooling.each_of(self.pool)

    @property
    def traced_pool(self) -> Pool:
        """The one whose part of each output has its axes traced."""
        return next((pool for pool in self.pools if pool != "model"), "model")

    def __call__(self, inputs: Any) -> tuple[ByLayer, int]:
        """The features, and how many consecutive rows of them are views of one example."""
        planned = self.planned_call(inputs)
        return self.follow(self.calls(inputs) if planned is None else [planned])

    def follow(self, calls: Iterable[Call]) -> tuple[ByLayer, int]:
        def run() -> tuple[ByLayer, int]:
            outcome = first_that_runs(calls, self.extract)
            if isinstance(outcome, Failure):
                raise outcome.error
            return self.finished(*outcome)

        return while_frozen(self.backbone, run)

    def planned_call(self, inputs: Any) -> Call | None:
        """The plan's own, so that a batch which it fails on is not read in some other way.

        Inputs of another form than the first batch's have none.
        """
        planned = self.reading.signature
        if planned is None or torch.compiler.is_compiling():
            return None
        return next((call for call in self.calls(inputs) if call.signature() == planned), None)

    def calls(self, inputs: Any) -> Iterator[Call]:
        reading = self.reading
        backbone = self.backbone
        entry = backbone if reading.by_dimensions else entry_of(backbone, reading.entry)
        parameters = {} if isinstance(inputs, Tensor) else modules.parameters_of(entry)
        dtype = modules.dtype_of(backbone)
        for call in calls_for(inputs, parameters, backbone, dtype, reading.pool_argument):
            call = dataclasses.replace(call, axis=reading.batch_axis)
            yield call.transposed() if reading.transposed else call

    def finished(self, call: Call, by_layer: ByLayer) -> tuple[ByLayer, int]:
        if call.views and self.pool == "tokens":
            raise ValueError(
                f"The inputs hold {call.views} views of each example, whose tokens cannot be "
                "averaged for pool='tokens'. Make each view an example with unpack=."
            )
        if call.views and self.reading.has_views is False:
            self.say(
                f"The inputs were read as {call.views} views of each example, whose predictions "
                "are averaged, though the fit had no views. If they are several batches, pass one "
                "at a time."
            )
        if self.reading.has_row_each:
            _require_row_each(call, by_layer)
        if self.normalize:
            by_layer = {
                name: features._replace(values=pooling.unit_length(features.values))
                for name, features in by_layer.items()
            }
        return by_layer, max(call.views, 1)

    def extract(self, call: Call) -> ByLayer:
        real = self.mask(call)
        remedy = self._remedy(call, real)
        if real is None or remedy == Remedy.MASKED:
            return self.run(call, real)
        undo = padding.shifted if remedy == Remedy.SHIFTED else padding.trimmed
        return undo(self.masked, call, real)

    def masked(self, call: Call) -> ByLayer:
        return self.run(call, self.mask(call))

    def learn(self, **changes: Any) -> None:
        self.reading = dataclasses.replace(self.reading, **changes)

    def given_mask(self, call: Call, target_side: bool = False) -> Tensor | None:
        polarities = dict(self.reading.mask_polarities)
        real = call.mask(polarities, target_side)
        if polarities != self.reading.mask_polarities:
            self.learn(mask_polarities=polarities)
        return real

    def mask(self, call: Call) -> Tensor | None:
        if self.reading.by_dimensions:
            given = dict(call.leaves()).get("attention_mask")
            return None if given is None else given != 0
        real = self.given_mask(call)
        if real is not None or self.reading.mask_module is None:
            return real
        module = modules.submodule(self.backbone, self.reading.mask_module)
        seen = []

        def see(args: tuple[Any, ...], kwargs: Any) -> None:
            seen.append(masks.find_fixed(named_tensors(module, args, kwargs)))
            raise _HasEnough

        hooks = Hooks()
        hooks.before(module, see)
        with contextlib.suppress(_HasEnough):
            hooks.during(lambda: self.invoke(call, hooked=True))
        return seen[0] if seen else None

    def run(
        self, call: Call, real: Tensor | None, see: Callable[[str, Any], None] | None = None
    ) -> ByLayer:
        """One pass. see(layer, output) is called before each output is pooled."""
        reading = self.reading
        runs: dict[str, list[ByLayer]] = {layer: [] for layer in reading.layers}
        given: dict[str, Callable[[], list[tuple[str, Tensor]]]] = {}
        inner = [layer for layer in runs if layer != OUTPUT]
        stops = reading.stops_early and OUTPUT not in runs and not torch.compiler.is_compiling()

        def note(layer: str, module: nn.Module, args: tuple[Any, ...], kwargs: Any) -> None:
            given[layer] = functools.partial(named_tensors, module, args, kwargs)
            if layer == EMBEDDINGS and reading.embeddings is not None:
                states = [tensor for _, tensor in given[layer]() if tensor.is_floating_point()]
                keep(layer, states[:1])

        def keep(layer: str, output: Any) -> None:
            try:
                if see is not None:
                    see(layer, output)
                arguments = given.pop(layer, list)
                runs[layer].append(self._each_pooled(layer, output, call, real, arguments))
            except Exception as error:
                raise _Unreadable from error
            if stops and all(runs.values()):
                raise _HasEnough

        hooks = Hooks()
        for layer in inner:
            block = reading.embeddings if layer == EMBEDDINGS else None
            module = modules.submodule(self.backbone, block or layer)
            if block is not None or (reading.uses_layer_masks and real is not None):
                hooks.before(module, functools.partial(note, layer, module))
            if block is None:
                hooks.after(module, functools.partial(keep, layer))
        one_pass = functools.partial(self.invoke, call, hooked=bool(inner) or see is not None)
        if stops:
            with contextlib.suppress(_HasEnough):
                hooks.during(one_pass)
        elif OUTPUT in runs:
            keep(OUTPUT, hooks.during(one_pass))
        else:
            hooks.during(one_pass)
        for layer, own in runs.items():
            if len(own) != 1:
                raise _Unreadable from ValueError(
                    f"layers names {layer!r}, which ran {len(own)} times in one pass of the "
                    "backbone. Name a module that runs once, such as a whole block."
                )
        return {name: features for (own,) in runs.values() for name, features in own.items()}

    def invoke(self, call: Call, hooked: bool) -> Any:
        """Hooks miss compiled code and a wrapper's replicas, so a hooked pass avoids both."""
        backbone = self.backbone
        device = modules.device_of(self.backbone)
        copy = not isinstance(backbone, nn.Identity)  # the backbone may work in place

        def moved(name: str, value: Any) -> Any:
            if isinstance(value, nn.utils.rnn.PackedSequence):
                return value.to(device or value.data.device)  # type: ignore[arg-type]
            if not isinstance(value, Tensor):
                return value
            if device is not None and device != value.device:
                return sent(value, device)
            return value.clone() if copy else value

        call = call.map(moved)
        entry: Callable[..., Any] = modules.runnable(backbone)
        if hooked or self.reading.entry != OUTPUT:
            entry = entry_of(backbone, self.reading.entry)
        # A pooling function sees the whole output, and may want any part of it.
        spared = {} if callable(self.pool) else sparing_options(entry, call)
        one_pass = functools.partial(entry, *call.positional.values(), **call.named, **spared)
        with eager(modules.unwrapped(backbone)) if hooked else contextlib.nullcontext():
            return one_pass() if self.lockstep is None else self.lockstep.run(one_pass)

    def _each_pooled(
        self,
        layer: str,
        output: Any,
        call: Call,
        real: Tensor | None,
        arguments: Callable[[], list[tuple[str, Tensor]]],
    ) -> ByLayer:
        """Copies, because a later layer may work in place."""
        by_name = {}
        for name, (_, pool) in pooling.named((layer,), self.pool).items():
            features = self._pooled(layer, pool, output, call, real, arguments)
            by_name[name] = features._replace(values=features.values.clone())
        return by_name

    def _pooled(
        self,
        name: str,
        pool: Pool,
        output: Any,
        call: Call,
        real: Tensor | None,
        arguments: Callable[[], list[tuple[str, Tensor]]],
    ) -> Features:
        """`arguments` gives those of the layer itself."""
        reading = self.reading
        leaves = dict(call.leaves())
        if callable(pool):
            mask = leaves.get("attention_mask", None if real is None else real.long())
            if reading.pool_argument is not None:
                mask = leaves.get(reading.pool_argument, mask)
            return pooling.by_function(pool, output, mask)
        module = reading.embeddings if name == EMBEDDINGS and reading.embeddings else name
        if reading.by_dimensions:
            real = real if pooling.select(output, None)[0].ndim == 3 else None
        elif "encoder" not in module and any(map(masks.is_target_side, leaves)):
            real = self.given_mask(call, target_side=True)

        def own_mask() -> Tensor | None:
            return masks.find_fixed(arguments()) if reading.uses_layer_masks else None

        tokens = pooling.Tokens(real, own_mask, reading.skip_first, self._skipped(call))
        layout = reading.layouts.get(name)
        return pooling.pooled(self._by_example(name, pool, output, call), pool, layout, tokens)

    def _by_example(self, name: str, pool: Pool, output: Any, call: Call) -> Any:
        """With an axis for the examples, where the layer has merged it or squeezed it away."""
        reading = self.reading
        if name in reading.flattened:
            return pooling.select(output, pool)[0].unflatten(0, (call.count(), -1))
        if not reading.has_row_each or torch.compiler.is_compiling() or call.count() != 1:
            return output
        tensor = pooling.select(output, pool)[0]
        layout = pooling.Layout.usual(2)
        if pool != "model":
            layout = reading.layouts.get(name, layout)
        is_squeezed = isinstance(tensor, Tensor) and tensor.ndim == layout.ndim - 1
        return tensor.unsqueeze(layout.batch) if is_squeezed else output

    def _skipped(self, call: Call) -> Tensor | None:
        if not self.reading.skip_ids:
            return None
        ids = dict(call.leaves()).get("input_ids", call.main())
        if ids is None or ids.ndim != 2 or ids.is_floating_point():
            raise ValueError(
                f"skip_ids needs token ids of shape (batch, tokens), but the inputs are {call}. "
                "Pass skip_first, or drop it."
            )
        ids = ids.movedim(call.axis, 0)
        return (ids[..., None] == ids.new_tensor(self.reading.skip_ids)).any(2)

    def _remedy(self, call: Call, real: Tensor | None) -> Remedy:
        """Tested on the first padded batch, and again on one with over twice the padding."""
        if not self.reading.tests_padding or real is None or real.ndim != 2:
            return Remedy.MASKED
        if torch.compiler.is_compiling():
            return self.reading.remedy
        if len(real) != call.count() or not real.any():
            return Remedy.MASKED
        lengths = real.sum(1)
        share = 1 - int(lengths[lengths > 0].min()) / real.shape[1]
        if not share:
            return Remedy.MASKED
        side = padding.is_right_padded(real)
        known = self.remedies.get(side, padding.Tested(Remedy.MASKED, 0.0))
        if share > 2 * known.share and known.remedy != Remedy.TRIMMED:
            with without_trace(self.backbone):
                remedy = verify.cheapest_remedy(self.masked, call, real, self.reading.tolerance)
            remedy = max(remedy, known.remedy)
            known = self.remedies[side] = padding.Tested(remedy, share)
        return known.remedy


def has_row_each(call: Call, by_layer: ByLayer) -> bool:
    return all(len(features.values) == call.count() for features in by_layer.values())


def _require_row_each(call: Call, by_layer: ByLayer) -> None:
    if torch.compiler.is_compiling() or call.count() is None or has_row_each(call, by_layer):
        return
    counts = sorted({len(features.values) for features in by_layer.values()})
    raise ValueError(
        f"The batch has {call.count()} examples, but the backbone gave {counts[-1]} rows of "
        "features. Pass inputs with a batch axis, as in the fit, and keep that axis in the "
        "backbone and in pool."
    )


def averaged(by_layer: ByLayer, views: int) -> ByLayer:
    """One row for each example. A linear head then gives the mean of its views' scores."""
    if views == 1:
        return by_layer
    return {
        name: Features(pooling.at_least_float32(features.values).unflatten(0, (-1, views)).mean(1))
        for name, features in by_layer.items()
    }


def first_that_runs(calls: Iterable[Call], run: Callable[[Call], T]) -> tuple[Call, T] | Failure:
    """If none does, the failure is what the backbone said to the first."""
    failures = []
    for call in calls:
        try:
            return call, run(call)
        except Warning:
            raise
        except _Unreadable as error:
            modules.raise_if_out_of_memory(error.__cause__ or error)
            failure = Failure(error.__cause__ or error, has_run=True)
            # Unless it only handed back a whole mapping, which it should not have been given.
            if not any(isinstance(value, Mapping) for value in call.positional.values()):
                return failure
            failures.append(failure)
        except Exception as error:
            modules.raise_if_out_of_memory(error)
            error.add_note(
                f"The probe called the backbone with {call}. If that is not what it takes, pass "
                "unpack=lambda batch: (inputs, y), with the inputs in a dict by argument."
            )
            failures.append(Failure(error, has_run=False))
    return failures[0]


def named_tensors(
    module: nn.Module, args: tuple[Any, ...], kwargs: Any
) -> list[tuple[str, Tensor]]:
    """The tensors in a module's arguments, by name."""
    return Call(dict(zip(modules.parameters_of(module), args, strict=False)), kwargs).leaves()
