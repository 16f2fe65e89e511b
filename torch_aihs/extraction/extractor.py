"""From a batch's inputs to each layer's features."""

# A strict torch.export cannot trace the annotations of nested functions.
from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.extraction import masks, modules, padding, pooling, verify
from torch_aihs.extraction.adapters import entry_of
from torch_aihs.extraction.adapters.huggingface import refuse_cache, sparing_options
from torch_aihs.extraction.calls import Call, calls_for, distance
from torch_aihs.extraction.fillers import refuse_end_padding, with_implied_mask
from torch_aihs.extraction.frozen import Hooks, eager, while_frozen, without_trace
from torch_aihs.extraction.lockstep import Lockstep
from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.padding import ByLayer
from torch_aihs.extraction.pixels import Pixels, size_of
from torch_aihs.extraction.pooling import Features, Pool, Pools
from torch_aihs.extraction.reading import Reading, Remedy
from torch_aihs.extraction.sites import Site
from torch_aihs.extraction.texts import holds_texts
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
        return self.follow(
            map(self.completed, self.calls(inputs)) if planned is None else [planned]
        )

    def follow(self, calls: Iterable[Call]) -> tuple[ByLayer, int]:
        def run() -> tuple[ByLayer, int]:
            outcome = first_that_runs(calls, self.extract)
            if isinstance(outcome, Failure):
                raise outcome.error
            return self.finished(*outcome)

        return while_frozen(self.backbone, run)

    def planned_call(self, inputs: Any) -> Call | None:
        """Return the call that is nearest the plan's, so that no batch is read by trial and error.

        Compiled code, and a probe that was saved with no plan, have none.
        """
        planned = self.reading.signature
        if planned is None or torch.compiler.is_compiling():
            return None
        ranked = []
        for call in self.calls(inputs):
            ranked.append(((self._n_lost(call), *distance(call.signature(), planned)), call))
            if not any(ranked[-1][0]):
                break
        return self.completed(min(ranked, key=lambda pair: pair[0])[1])

    def completed(self, call: Call) -> Call:
        """Return the call with a mask, if it lacks one and the model declares its padding."""
        fillers = self.reading.fillers
        if fillers.pad is None or self.given_mask(call) is not None:
            return call
        return with_implied_mask(call, fillers)

    def calls(self, inputs: Any) -> Iterator[Call]:
        refuse_cache(inputs)
        reading = self.reading
        backbone = self.backbone
        entry = backbone if reading.by_dimensions else entry_of(backbone, reading.entry)
        parameters = {} if isinstance(inputs, Tensor) else modules.parameters_of(entry)
        dtype = modules.dtype_of(backbone)
        for call in calls_for(inputs, parameters, backbone, dtype, reading.pool_argument):
            call = dataclasses.replace(call, axis=reading.batch_axis)
            yield call.transposed() if reading.transposed else call

    def finished(self, call: Call, by_layer: ByLayer) -> tuple[ByLayer, int]:
        """From what a pass gave, to each layer's features."""
        if call.views and pooling.keeps_tokens(self.pool):
            raise ValueError(
                f"The inputs hold {call.views} views of each example, whose tokens cannot be "
                f"averaged for pool={self.pool!r}. Make each view an example with unpack=."
            )
        if call.views and self.reading.has_views is False:
            self.say(
                f"The inputs were read as {call.views} views of each example, whose predictions "
                "are averaged, though the fit had no views. If they are several batches, pass one "
                "at a time."
            )
        if self.reading.has_row_each:
            _require_row_each(call, by_layer)
        by_layer = self._with_heads_apart(by_layer)
        if self.normalize:
            by_layer = {
                name: features._replace(values=pooling.unit_length(features.values))
                for name, features in by_layer.items()
            }
        return by_layer, max(call.views, 1)

    def extract(self, call: Call) -> ByLayer:
        """Return each whole site's features, with the padding undone."""
        return self._at_batch_size(self._extract, call)

    def masked(self, call: Call) -> ByLayer:
        """Return the same with the padding only masked."""
        return self._at_batch_size(lambda own: self.run(own, self.mask(own)), call)

    def learn(self, **changes: Any) -> None:
        self.reading = dataclasses.replace(self.reading, **changes)

    def require_known_padding(self, call: Call) -> None:
        fillers = self.reading.fillers
        if not fillers.ends or torch.compiler.is_compiling():
            return
        # A backbone that makes its own mask may just have filled it with ones.
        real = self.given_mask(call)
        is_implied = real is not None and call.has_implied_mask
        if real is None and self.reading.mask_module is not None:
            real = self.mask(call)
            is_implied = real is not None and bool(real.all())
        if real is None or is_implied:
            refuse_end_padding(call, fillers)

    def pools_by_position(self, call: Call, real: Tensor) -> bool:
        """True if `pool` takes an input that would not move along with the tokens."""
        name = self.reading.pool_argument
        argument = None if name is None else dict(call.leaves()).get(name)
        return argument is not None and real.shape[1] not in argument.shape[1:]

    def given_mask(self, call: Call, target_side: bool = False) -> Tensor | None:
        reading = self.reading
        polarities = reading.mask_polarities
        if reading.signature is None:  # it is being surveyed, or was saved with no plan
            polarities = {**call.polarities(), **polarities}
        return call.mask(polarities, reading.lengths_axis, target_side)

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
        """Make one pass. see(name, output) is called before each site is pooled, and may learn."""
        reading = self.reading
        sites = reading.wholes()
        runs: Counter[str] = Counter()
        found: dict[str, ByLayer] = {}
        given: dict[str, Callable[[], list[tuple[str, Tensor]]]] = {}
        outer = [name for name, site in sites.items() if site.is_outermost]
        stops = reading.stops_early and not outer and not torch.compiler.is_compiling()

        def note(name: str, module: nn.Module, args: tuple[Any, ...], kwargs: Any) -> None:
            given[name] = functools.partial(named_tensors, module, args, kwargs)
            if sites[name].is_input:
                keep(name, None)

        def keep(name: str, output: Any) -> None:
            site = sites[name]
            arguments = given.pop(name, list)
            runs[name] += 1
            if site.run not in (None, runs[name] - 1):
                return
            try:
                if site.is_input:
                    output = _first_state(site, arguments())
                if see is not None:
                    see(name, output)
                    site = self.reading.wholes()[name]
                found[name] = self._each_pooled(name, site, output, call, real, arguments)
            except Exception as error:
                raise _Unreadable from error
            if stops and len(found) == len(sites):
                raise _HasEnough

        hooks = Hooks()
        for name, site in sites.items():
            if name not in outer:
                module = modules.submodule(self.backbone, site.module)
                if site.is_input or (reading.uses_layer_masks and real is not None):
                    hooks.before(module, functools.partial(note, name, module))
                if not site.is_input:
                    hooks.after(module, functools.partial(keep, name))
        is_hooked = len(outer) < len(sites) or see is not None
        one_pass = functools.partial(self.invoke, call, is_hooked)
        if stops:
            with contextlib.suppress(_HasEnough):
                hooks.during(one_pass)
        else:
            output = hooks.during(one_pass)
            for name in outer:
                keep(name, output)
        for name, site in sites.items():
            _require_run(site, runs[name])
        return {key: features for name in sites for key, features in found[name].items()}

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

    def _n_lost(self, call: Call) -> int:
        """Count the inputs that the call drops, though the plan did not and a module takes them."""
        ignored = self.reading.ignored
        new = set() if ignored is None else set(call.dropped) - set(ignored)
        return len(new and new & modules.parameters_within(self.backbone))

    def _at_batch_size(self, run: padding.Run, call: Call) -> ByLayer:
        size = self.reading.batch_size
        return run(call) if size is None else padding.in_batches_of(size, run, call)

    def _extract(self, call: Call) -> ByLayer:
        real = self.mask(call)
        try:
            self.require_known_padding(call)
            self._require_tokens_left(call, real)
            remedy = self._remedy(call, real)
        except ValueError as error:
            raise _Unreadable from error
        if real is None or remedy == Remedy.MASKED:
            return self.run(call, real)
        undo = padding.shifted if remedy == Remedy.SHIFTED else padding.trimmed
        return undo(self.masked, call, real)

    def _with_heads_apart(self, by_whole: ByLayer) -> ByLayer:
        reading = self.reading
        by_layer = {}
        for name, (layer, pool) in pooling.named(reading.layers, self.pool).items():
            whole = reading.whole_of(layer)
            features = by_whole[pooling.name_of(whole, pool, self.pool)]
            head = reading.sites[layer].head
            by_layer[name] = features if head is None else pooling.head_of(features, whole, *head)
        return by_layer

    def _each_pooled(
        self,
        name: str,
        site: Site,
        output: Any,
        call: Call,
        real: Tensor | None,
        arguments: Callable[[], list[tuple[str, Tensor]]],
    ) -> ByLayer:
        """Copies, because a later layer may work in place."""
        by_name = {}
        for pool in self.pools:
            features = self._pooled(site, pool, output, call, real, arguments)
            copy = features._replace(values=features.values.clone())
            by_name[pooling.name_of(name, pool, self.pool)] = copy
        return by_name

    def _pooled(
        self,
        site: Site,
        pool: Pool,
        output: Any,
        call: Call,
        real: Tensor | None,
        arguments: Callable[[], list[tuple[str, Tensor]]],
    ) -> Features:
        """`arguments` gives those of the site's own module."""
        reading = self.reading
        leaves = dict(call.leaves())
        if callable(pool):
            mask = leaves.get("attention_mask", None if real is None else real.long())
            if reading.pool_argument is not None:
                mask = leaves.get(reading.pool_argument, mask)
            return pooling.by_function(pool, output, mask)
        if reading.by_dimensions:
            real = real if pooling.select(output, None)[0].ndim == 3 else None
        elif "encoder" not in site.module and any(map(masks.is_target_side, leaves)):
            real = self.given_mask(call, target_side=True)

        def own_mask() -> Tensor | None:
            return masks.find_fixed(arguments()) if reading.uses_layer_masks else None

        tokens = pooling.Tokens(real, own_mask, reading.skip_first, self._skipped(call))
        if isinstance(pool, Pixels):
            tokens = tokens._replace(image=size_of(call.main()), patches=reading.patches)
        return pooling.pooled(self._by_example(site, pool, output, call), pool, site.layout, tokens)

    def _by_example(self, site: Site, pool: Pool, output: Any, call: Call) -> Any:
        """Restore any axis of the examples that was merged or squeezed, and cut off a prompt."""
        if site.prompt:
            return pooling.select(output, pool)[0][:, site.prompt :]
        if site.is_flattened:
            return pooling.select(output, pool)[0].unflatten(0, (call.count(), -1))
        if not self.reading.has_row_each or torch.compiler.is_compiling() or call.count() != 1:
            return output
        tensor = pooling.select(output, pool)[0]
        layout = pooling.Layout.usual(2)
        if pool != "model" and site.layout is not None:
            layout = site.layout
        is_squeezed = isinstance(tensor, Tensor) and tensor.ndim == layout.ndim - 1
        return tensor.unsqueeze(layout.batch) if is_squeezed else output

    def _skipped(self, call: Call) -> Tensor | None:
        if not self.reading.skip_ids:
            return None
        ids = call.token_ids()
        if ids is None:
            raise ValueError(
                f"skip_ids needs token ids of shape (batch, tokens), but the inputs are {call}. "
                "Pass skip_first, or drop it."
            )
        return (ids[..., None] == ids.new_tensor(self.reading.skip_ids)).any(2)

    def _require_tokens_left(self, call: Call, real: Tensor | None) -> None:
        """It asks the inputs and not each layer, so that a GPU is not waited for."""
        reading = self.reading
        skips = (reading.skip_first or reading.skip_ids) and self.pool != "tokens"
        if not skips or torch.compiler.is_compiling():
            return
        if real is None and (ids := call.token_ids()) is not None:
            real = torch.ones_like(ids, dtype=torch.bool)
        if real is None or real.ndim != 2:
            return
        kept = pooling.kept_of(real, reading.skip_first, self._skipped(call))
        emptied = real.any(1) & ~kept.any(1)
        if emptied.any():
            raise ValueError(
                f"skip_first and skip_ids leave example {int(emptied.nonzero()[0])} no token to "
                "pool. Leave out texts that are so short, or start each with a token to skip."
            )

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
                remedy = max(self._tested(call, real, side), known.remedy)
            known = self.remedies[side] = padding.Tested(remedy, share)
        return known.remedy

    def _tested(self, call: Call, real: Tensor, is_right_padded: bool) -> Remedy:
        tokens_must_stay = not is_right_padded and self.pools_by_position(call, real)
        tested = dataclasses.replace(self, pool=None) if tokens_must_stay else self
        remedy = verify.cheapest_remedy(tested.masked, call, real, self.reading.tolerance)
        if tokens_must_stay and remedy not in (None, Remedy.MASKED):
            raise ValueError(
                "The backbone's features depend on the padding before a text, but to move that "
                f"would leave pool's {self.reading.pool_argument!r} pointing at other tokens. Pad "
                "on the right."
            )
        return remedy or Remedy.MASKED


def _first_state(site: Site, arguments: list[tuple[str, Tensor]]) -> Tensor:
    for name, tensor in arguments:
        if tensor.is_floating_point() and not masks.is_mask_name(name):
            return tensor
    raise ValueError(
        f"layers reads the input of {site.module!r}, which takes no floating-point tensor. Name a "
        "later module, or read its output."
    )


def _require_run(site: Site, n_runs: int) -> None:
    is_read = n_runs == 1 if site.run is None else n_runs > site.run
    if is_read:
        return
    first = f", or one of its runs, as in '{site.module}#0'" if n_runs else ""
    raise _Unreadable from ValueError(
        f"layers names {site.name!r}, which ran {n_runs} times in one pass of the backbone. Name a "
        f"module that runs once, such as a whole block{first}."
    )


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
            failures.append(Failure(_explained(error, call), has_run=False))
    return failures[0]


def _explained(error: Exception, call: Call) -> Exception:
    if not call.leaves() and holds_texts([*call.positional.values(), *call.named.values()]):
        refusal = TypeError(
            f"The inputs are strings, on which the backbone raised {error!r}. Pass its tokenizer "
            "as tokenizer=."
        )
        refusal.__cause__ = error
        return refusal
    error.add_note(
        f"The probe called the backbone with {call}. If that is not what it takes, pass "
        "unpack=lambda batch: (inputs, y), with the inputs in a dict by argument."
    )
    return error


def named_tensors(
    module: nn.Module, args: tuple[Any, ...], kwargs: Any
) -> list[tuple[str, Tensor]]:
    """The tensors in a module's arguments, by name."""
    return Call(dict(zip(modules.parameters_of(module), args, strict=False)), kwargs).leaves()
