"""Making the plan for reading a backbone, from passes over a few examples of the first batch.

The adapters and a trace of the pass propose it, `verify.py` tests it, and it is then frozen.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_aihs.extraction import checks, layers, masks, modules, pooling, verify
from torch_aihs.extraction.adapters import Declared
from torch_aihs.extraction.axes import FeatureAxes
from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.checks import Ran
from torch_aihs.extraction.extractor import (
    Extractor,
    Failure,
    first_that_runs,
    has_row_each,
    named_tensors,
)
from torch_aihs.extraction.frozen import Hooks, while_frozen, without_trace
from torch_aihs.extraction.lockstep import sharded_modules
from torch_aihs.extraction.modules import OUTPUT, raise_if_out_of_memory
from torch_aihs.extraction.padding import ByLayer
from torch_aihs.extraction.pooling import Layout

# How many examples are run. The second number settles an axis that has the first as its size.
_SAMPLE = 3
_OTHER_SAMPLE = 5
# Another batch size rounds differently: by up to 1e-5 in the float32 models that the tests load.
# GPUs may also multiply float32 as TF32, which has float16's digits.
_FLOAT32_TOLERANCE = 2e-4
_HALF_TOLERANCE_IN_EPS = 8


class Findings(NamedTuple):
    """What the first batch was like."""

    inputs: str
    views: int
    masked: bool
    grids: dict[str, tuple[int, ...]]  # the shape of each layer's tokens


class Survey(NamedTuple):
    extractor: Extractor
    call: Call  # of the whole batch
    findings: Findings
    doubts: list[str]
    features: tuple[ByLayer, int] | None  # the extractor's result, if the whole batch was run


class _Seen(NamedTuple):
    """What one pass showed."""

    features: ByLayer
    outputs: dict[str, Tensor]  # by layer, on the meta device
    axes: dict[str, int | None]  # of the features, where they could be followed
    doubts: list[str | None]
    ran: list[Ran]


def survey(blank: Extractor, inputs: Any, n_examples: int | None, examples_first: bool) -> Survey:
    """`examples_first` says that the inputs surely have the examples on their first axis."""

    def run() -> Survey:
        with without_trace(blank.backbone):
            orientations = _orientations(blank, inputs, n_examples, examples_first)
            return _first_sound(blank, inputs, orientations, n_examples)

    return while_frozen(blank.backbone, run)


def _first_sound(
    blank: Extractor, inputs: Any, orientations: Iterator[tuple[int, bool]], n_examples: int | None
) -> Survey:
    """The first in which an example's features are its own, or else the first that ran."""
    faulty = []
    errors = []
    for axis, transposed in orientations:
        reading = dataclasses.replace(blank.reading, batch_axis=axis, transposed=transposed)
        try:
            result = _survey(dataclasses.replace(blank, reading=reading), inputs, n_examples)
        except Exception as error:
            raise_if_out_of_memory(error)
            errors.append(error)
            continue
        fault = checks.dependence(result.extractor, result.call) if blank.check else None
        if fault is None:  # features that wander give no standard by which to mend padding
            keeps_padding = "model" in blank.pools and Declared(blank.backbone).embeds_padding()
            result.extractor.learn(tests_padding=blank.check and not keeps_padding)
            return result
        faulty.append(result._replace(doubts=[fault, *result.doubts]))
    if not faulty:
        raise errors[0]
    return faulty[0]


def _orientations(
    blank: Extractor, inputs: Any, n_examples: int | None, examples_first: bool
) -> Iterator[tuple[int, bool]]:
    """Each axis on which the inputs may hold the examples, as they are and then transposed."""
    call = next(blank.calls(inputs))
    main = call.main()
    if main is None or main.ndim < 2:
        yield 0, False
        return
    real = masks.find_fixed(call.leaves())
    if real is not None:
        n_examples = len(real)
    batch_first = {getattr(module, "batch_first", None) for module in blank.backbone.modules()}
    has_time_first_module = False in batch_first

    is_table = main.ndim == 2 and main.is_floating_point()
    if examples_first or (is_table and not has_time_first_module):
        axes = [0]
    elif n_examples is None:
        axes = [0, 1] if has_time_first_module and blank.check else [0]
    else:
        axes = [axis for axis in (0, 1) if main.shape[axis] == n_examples] or [0]
    for axis in axes:
        yield axis, False
    if blank.check:
        for axis in axes:
            if (axis == 1) in batch_first:  # some module reads them the other way round
                yield axis, True


def _survey(blank: Extractor, inputs: Any, n_examples: int | None) -> Survey:
    """Try each entry to the backbone on a few examples, and only then on the whole batch."""
    error = None
    sizes = (_SAMPLE, None) if blank.check else (None,)
    entries = Declared(blank.backbone).entries(for_embedding="model" in blank.pools)
    argument = pooling.second_argument(blank.pool) if callable(blank.pool) else None
    for size in sizes:
        for number, entry in enumerate(entries):
            reading = dataclasses.replace(
                blank.reading, entry=entry, pool_argument=argument, uses_layer_masks=True
            )
            extractor = dataclasses.replace(blank, reading=reading)
            look = functools.partial(_look, extractor, size=size, n_examples=n_examples)
            outcome = first_that_runs(extractor.calls(inputs), look)
            if not isinstance(outcome, Failure):
                _, result = outcome
                return result
            # The user knows the whole backbone, so what its parts refuse says less.
            if outcome.has_run or entry == OUTPUT or number == 0:
                error = outcome.error
            if outcome.has_run:  # and could not be read, which another part would only hide
                break
    assert error is not None
    raise error


def _look(extractor: Extractor, call: Call, size: int | None, n_examples: int | None) -> Survey:
    n = call.count()
    sample = call if size is None or not n else _sample(call, size)
    if not extractor.reading.layers:
        that_run_once = functools.partial(_that_run_once, extractor, sample)
        names, block = layers.resolve(extractor.backbone, extractor.reading.request, that_run_once)
        extractor.learn(layers=names, embeddings=block)
    # Where the labels are flattened as the rows are, each token is an example.
    may_flatten = n_examples is None or n_examples * max(call.views, 1) == n
    seen = _observe(extractor, sample, may_flatten, may_flatten and n_examples is not None)
    reading = extractor.reading
    masked = reading.mask_module is not None or extractor.given_mask(call) is not None
    is_final = sample is call and reading.mask_module is None and not (masked and extractor.check)
    for name, output in seen.outputs.items():
        if sample is not call and output.ndim > 2 and name not in reading.flattened:
            layout = _settled(extractor, call, name, output.shape, seen.axes[name])
            extractor.learn(layouts={**extractor.reading.layouts, name: layout})
    if extractor.check and sample is not call and _can_stop_early(extractor, sample, seen.features):
        extractor.learn(stops_early=True)
    possible = [*checks.doubts(extractor, call, seen.ran, seen.features), *seen.doubts]
    doubts = [doubt for doubt in possible if doubt]
    extractor.learn(
        signature=call.signature(),
        has_views=bool(call.views),
        has_row_each=has_row_each(sample, seen.features),
    )
    grids = {
        name: extractor.reading.layouts[name].grid(output.shape) if output.ndim > 2 else ()
        for name, output in seen.outputs.items()
    }
    features = extractor.finished(call, seen.features) if is_final else None
    return Survey(extractor, call, Findings(str(call), call.views, masked, grids), doubts, features)


def _can_stop_early(extractor: Extractor, call: Call, whole: ByLayer) -> bool:
    """Twice, since a pass that was cut short may leave a state that spoils the next one."""
    backbone = extractor.backbone
    inner = tuple(layer for layer in extractor.reading.layers if layer != OUTPUT)
    # Offloaded and sharded weights are put away as a pass ends.
    is_offloaded = any(weight.is_meta for weight in backbone.parameters())
    if not inner or is_offloaded or sharded_modules(backbone) or not has_row_each(call, whole):
        return False
    reading = dataclasses.replace(extractor.reading, layers=inner, stops_early=True)
    stopping = dataclasses.replace(extractor, reading=reading)
    middle = call.take([verify.ROW])
    try:
        passes = [stopping.run(middle, extractor.given_mask(middle)) for _ in range(2)]
    except Exception as error:  # it takes no batch of one
        raise_if_out_of_memory(error)
        passes = []
    wanted = {name: whole[name] for name in pooling.named(inner, extractor.pool)}
    if passes and all(verify.agree(wanted, short, reading.tolerance) for short in passes):
        return True
    extractor.invoke(call, hooked=False)  # so that it can clear that state
    return False


def _sample(call: Call, size: int) -> Call:
    n = call.count()
    assert n
    return call.take([row % n for row in range(size)])


def _that_run_once(extractor: Extractor, call: Call, names: list[str]) -> list[str]:
    """In the order in which they run."""
    counts: Counter[str] = Counter()

    def count(name: str, output: Any) -> None:
        counts[name] += 1

    hooks = Hooks()
    for name in dict.fromkeys(names):
        hooks.after(modules.submodule(extractor.backbone, name), functools.partial(count, name))
    hooks.during(lambda: extractor.invoke(call, hooked=True))
    return [name for name in counts if counts[name] == 1]


def _observe(
    extractor: Extractor, call: Call, layers_flatten: bool, output_flattens: bool
) -> _Seen:
    """A pass that watches every module, and sets the layouts, mask_module and the tolerance.

    The flags say whether an inner layer, and the backbone's own output, may have a row a token.
    """
    tracker = FeatureAxes()
    n = call.count()
    seen = _Seen({}, {}, {}, [], [])
    real = extractor.given_mask(call)
    swamped: list[str] = []

    def see(name: str, output: Any) -> None:
        pool = extractor.traced_pool
        tensor = None if callable(pool) else pooling.select(output, pool)[0]
        if not isinstance(tensor, Tensor) or tensor.is_nested:
            return
        features = tracker.of(tensor)
        sizes = [size for axis, size in enumerate(tensor.shape[:-1]) if axis != features]
        may_flatten = output_flattens if name == OUTPUT else layers_flatten
        if may_flatten and n and sizes and sizes[0] % n == 0 and n not in sizes:
            extractor.learn(flattened=(*extractor.reading.flattened, name))
            features = 1 + (Layout.usual(tensor.ndim).features if features is None else features)
            tensor = tensor.unflatten(0, (n, -1))
        seen.outputs[name] = tensor.to("meta")
        seen.axes[name] = features
        if name != OUTPUT:
            seen.doubts.append(checks.second_output(name, output))
        if tensor.ndim > 2:
            batch = [at for at, size in enumerate(tensor.shape) if size == n]
            layout = _layout(tensor.ndim, batch, features, call.axis)
            extractor.learn(layouts={**extractor.reading.layouts, name: layout})
            if checks.is_swamped(extractor, tensor.movedim(layout[1:], (0, -1)), real):
                swamped.append(name)

    def see_mask(name: str, module: nn.Module, args: tuple[Any, ...], kwargs: Any) -> None:
        if extractor.reading.mask_module is not None:
            return
        for argument, given in named_tensors(module, args, kwargs):
            mask = None if masks.is_target_side(argument) else masks.find_fixed([(argument, given)])
            if mask is not None and len(mask) == n and (given.ndim == 2 or not mask.all()):
                extractor.learn(mask_module=name)

    hooks = Hooks()
    for name, module in modules.hookable(extractor.backbone):
        hooks.after(module, functools.partial(checks.note_run, seen.ran, name, module))
        if real is None and name != OUTPUT:
            hooks.before(module, functools.partial(see_mask, name, module))
    with tracker:
        seen.features.update(hooks.during(lambda: extractor.run(call, real, see)))
    seen.doubts[:] = [*[doubt for doubt in seen.doubts if doubt][:1], checks.swamping(swamped)]
    device = next(iter(seen.features.values())).values.device
    eps = max(tracker.eps, 0 if device.type == "cpu" else torch.finfo(torch.float16).eps)
    extractor.learn(tolerance=max(_FLOAT32_TOLERANCE, _HALF_TOLERANCE_IN_EPS * eps))
    return seen


def _layout(ndim: int, batch_axes: list[int], features: int | None, preferred: int) -> Layout:
    batch_axes = [axis for axis in batch_axes if axis != features] or [0]
    batch = preferred if preferred in batch_axes else batch_axes[0]
    others = [axis for axis in range(ndim) if axis != batch]
    if features not in others:  # the usual place: last in a sequence, and first in a map
        features = others[-1] if ndim == 3 else others[0]
    assert features is not None
    return Layout(ndim, batch, features)


def _settled(
    extractor: Extractor, call: Call, name: str, shape: torch.Size, features: int | None
) -> Layout:
    """Where one pass left an axis open, see how the output's shape follows the input's."""
    sample = _sample(call, _SAMPLE)
    weights = list(extractor.backbone.parameters())
    batch = [at for at, size in enumerate(shape) if size == _SAMPLE and at != features]
    if len(batch) > 1:
        moved = _axes_that_move(extractor, _sample(call, _OTHER_SAMPLE), name, shape)
        batch = [axis for axis in batch if axis in moved] or batch
    main = sample.main()
    if features is None and weights and main is not None:
        fixed = {at for at, size in enumerate(shape) if size > 1} - set(batch[:1])
        for length in set(main.movedim(call.axis, 0).shape[1:]) - {1}:
            half = torch.arange(length // 2, device="cpu").expand(_SAMPLE, -1)
            fixed -= _axes_that_move(extractor, sample.gather(half, length), name, shape)
        if len(fixed) > 1:
            like_weights = {axis for axis in fixed if weights[-1].shape[:1] == (shape[axis],)}
            usual = {Layout.usual(len(shape)).features} & fixed
            fixed = like_weights if len(like_weights) == 1 else usual or {max(fixed)}
        features = fixed.pop() if fixed else None
    return _layout(len(shape), batch, features, call.axis)


def _axes_that_move(extractor: Extractor, call: Call, name: str, shape: torch.Size) -> set[int]:
    shapes = {}

    def see(layer: str, output: Any) -> None:
        shapes[layer] = pooling.select(output, extractor.traced_pool)[0].shape

    try:
        extractor.run(call, None, see)
    except Exception as error:  # the backbone does not take that size
        raise_if_out_of_memory(error)
        return set()
    pairs = enumerate(zip(shape, shapes[name], strict=False))
    return {axis for axis, (before, after) in pairs if before != after}
