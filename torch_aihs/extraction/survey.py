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

from torch_aihs.extraction import checks, layers, masks, modules, outputs, pooling, verify
from torch_aihs.extraction.adapters import Declared, entry_of
from torch_aihs.extraction.axes import FeatureAxes
from torch_aihs.extraction.calls import Call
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
from torch_aihs.extraction.outputs import Ran
from torch_aihs.extraction.padding import ByLayer
from torch_aihs.extraction.pixels import Patches, Pixels
from torch_aihs.extraction.pooling import Layout
from torch_aihs.extraction.sites import Site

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
    """Return the first in which an example's features are its own, or else the first that ran."""
    wandering = []
    refusals = []
    errors = []
    for axis, transposed in orientations:
        reading = dataclasses.replace(blank.reading, batch_axis=axis, transposed=transposed)
        try:
            result = _survey(dataclasses.replace(blank, reading=reading), inputs, n_examples)
        except Exception as error:
            raise_if_out_of_memory(error)
            errors.append(error)
            continue
        result.extractor.require_known_padding(result.call)
        try:
            doubt = (
                checks.require_independence(result.extractor, result.call) if blank.check else None
            )
        except ValueError as refusal:
            refusals.append(refusal)
            continue
        if doubt is None:  # features that wander give no standard by which to mend padding
            result.extractor.learn(tests_padding=blank.check and not checks.keeps_padding(blank))
            return result
        wandering.append(result._replace(doubts=[doubt, *result.doubts]))
    if not wandering:
        raise (refusals or errors)[0]
    return wandering[0]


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
    declared = Declared(blank.backbone)
    entries = declared.entries(for_embedding="model" in blank.pools)
    argument = pooling.second_argument(blank.pool) if callable(blank.pool) else None
    for size in sizes:
        for number, entry in enumerate(entries):
            reading = dataclasses.replace(
                blank.reading, entry=entry, pool_argument=argument, uses_layer_masks=True
            )
            extractor = dataclasses.replace(blank, reading=reading)
            if isinstance(blank.pool, Pixels):
                extractor.learn(patches=Patches(declared.patch_size(), declared.leading_tokens()))
            if not checks.keeps_padding(blank):
                parameters = modules.parameters_of(entry_of(blank.backbone, entry))
                extractor.learn(fillers=declared.fillers(parameters))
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


def _look(blank: Extractor, call: Call, size: int | None, n_examples: int | None) -> Survey:
    extractor = dataclasses.replace(blank)  # so that a call which fails leaves nothing learnt
    extractor.learn(mask_polarities=call.polarities(), lengths_axis=call.lengths_axis())
    planned = call
    call = extractor.completed(call)
    n = call.count()
    sample = call if size is None or not n else _sample(call, size)
    # Where the labels are flattened as the rows are, each token is an example.
    may_flatten = n_examples is None or n_examples * max(call.views, 1) == n
    seen = _find_sites(extractor, sample, may_flatten, has_labels=n_examples is not None)
    extractor.learn(has_row_each=has_row_each(sample, seen.features))
    if extractor.check and size is None and extractor.reading.has_row_each:
        extractor.learn(batch_size=n)  # since it refused the sample
    for name, site in extractor.reading.wholes().items():
        if sample is not call and site.layout is not None and not site.is_flattened:
            layout = _settled(extractor, call, name, seen.outputs[name].shape, seen.axes[name])
            extractor.reading = extractor.reading.with_site(name, layout=layout)
    if extractor.check and sample is not call and _can_stop_early(extractor, sample, seen.features):
        extractor.learn(stops_early=True)
    possible = [*checks.doubts(extractor, call, seen.features), *seen.doubts]
    doubts = [doubt for doubt in possible if doubt]
    extractor.learn(
        signature=planned.signature(), ignored=planned.dropped, has_views=bool(call.views)
    )

    reading = extractor.reading
    masked = reading.mask_module is not None or extractor.given_mask(call) is not None
    grids = {
        layer: () if site.layout is None else site.layout.grid(seen.outputs[whole].shape)
        for layer, site in reading.sites.items()
        if (whole := reading.whole_of(layer)) in seen.outputs
    }
    needs_more = reading.mask_module or reading.skip_first or reading.skip_ids
    is_final = sample is call and not needs_more and not (masked and extractor.check)
    features = extractor.finished(call, seen.features) if is_final else None
    return Survey(extractor, call, Findings(str(call), call.views, masked, grids), doubts, features)


def _find_sites(extractor: Extractor, call: Call, may_flatten: bool, has_labels: bool) -> _Seen:
    """Settle what the request means, and observe a pass that reads it."""
    request = extractor.reading.request
    if not extractor.reading.sites:
        runs_of = functools.partial(_runs_of, extractor, call)
        extractor.learn(sites=layers.resolve(extractor.backbone, request, runs_of))
    sites = extractor.reading.sites
    observe = functools.partial(_observe, extractor, call, may_flatten, may_flatten and has_labels)
    seen = observe()
    reads_output = OUTPUT in sites and not callable(extractor.pool)
    if reads_output and seen.ran and seen.ran[-1].name == OUTPUT:
        if before_logits := outputs.before_logits(seen.ran, extractor.traced_pool):
            extractor.learn(sites={**sites, OUTPUT: _hidden_state(extractor, call, before_logits)})
            seen = observe()
        else:
            seen.doubts.append(outputs.doubt_of_stages(seen.ran))

    final = Declared(extractor.backbone).body()
    if layers.HIDDEN_STATES in request and final not in request and final in list(sites)[1:]:
        last_block = list(sites)[list(sites).index(final) - 1]
        if _are_equal(extractor, seen.features, last_block, final):  # as in BERT
            others = extractor.reading.sites.items()
            extractor.learn(sites={layer: site for layer, site in others if layer != final})
    return seen


def _hidden_state(extractor: Extractor, call: Call, sites: list[Site]) -> Site:
    """Return the last of the sites, or the body if that is the same, since it can stand alone."""
    if len(sites) == 1:
        return sites[0]
    reading = dataclasses.replace(extractor.reading, sites={site.name: site for site in sites})
    both = dataclasses.replace(extractor, reading=reading)
    try:
        is_body = _are_equal(extractor, both.masked(call), *reading.layers)
    except Exception as error:  # the body's output cannot be pooled in that way
        raise_if_out_of_memory(error)
        is_body = False
    return sites[0] if is_body else sites[1]


def _are_equal(extractor: Extractor, features: ByLayer, *names: str) -> bool:
    pairs = (
        [features[pooling.name_of(name, pool, extractor.pool)].values for name in names]
        for pool in extractor.pools
    )
    return all(torch.equal(ours, theirs.to(ours)) for ours, theirs in pairs)


def _can_stop_early(extractor: Extractor, call: Call, whole: ByLayer) -> bool:
    """Twice, since a pass that was cut short may leave a state that spoils the next one."""
    backbone = extractor.backbone
    inner = {
        name: site for name, site in extractor.reading.wholes().items() if not site.is_outermost
    }
    # Offloaded and sharded weights are put away as a pass ends.
    is_offloaded = any(weight.is_meta for weight in backbone.parameters())
    if not inner or is_offloaded or sharded_modules(backbone) or not has_row_each(call, whole):
        return False
    reading = dataclasses.replace(extractor.reading, sites=inner, stops_early=True)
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
    return call.take([min(row, n - 1) for row in range(size)])


def _runs_of(extractor: Extractor, call: Call, names: list[str]) -> list[Site]:
    """List these modules' runs in order. A module that repeats counts only as a shared block."""
    ran: list[Ran] = []
    hooks = Hooks()
    for name in dict.fromkeys(names):
        module = modules.submodule(extractor.backbone, name)
        hooks.after(module, functools.partial(outputs.note_run, ran, name, module))
    hooks.during(lambda: extractor.invoke(call, hooked=True))

    main = call.main()
    steps = () if main is None or main.ndim < 2 else main.movedim(call.axis, 0).shape[1:]
    totals = Counter(run.name for run in ran)
    counts: Counter[str] = Counter()
    sites = []
    for run in ran:
        total = totals[run.name]
        # A recurrent cell runs once for each step of the input.
        is_cell = len(run.shape) < 3 and total in steps
        if total == 1:
            sites.append(Site(run.name))
        elif not is_cell and next(run.module.parameters(), None) is not None:
            sites.append(Site(run.name, run=counts[run.name]))
        counts[run.name] += 1
    return sites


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
    ids = call.token_ids()
    n_prompt = Declared(extractor.backbone).prompt_tokens()
    swamped: list[str] = []

    def see(name: str, output: Any) -> None:
        pool = extractor.traced_pool
        tensor = None if callable(pool) else pooling.select(output, pool)[0]
        if not isinstance(tensor, Tensor) or tensor.is_nested:
            return
        features = tracker.of(tensor)
        sizes = [size for axis, size in enumerate(tensor.shape[:-1]) if axis != features]
        is_outermost = extractor.reading.wholes()[name].is_outermost
        may_flatten = output_flattens if name == OUTPUT else layers_flatten
        if may_flatten and n and sizes and sizes[0] % n == 0 and n not in sizes:
            extractor.reading = extractor.reading.with_site(name, is_flattened=True)
            features = 1 + (Layout.usual(tensor.ndim).features if features is None else features)
            tensor = tensor.unflatten(0, (n, -1))
        if ids is not None and n_prompt and tensor.shape[:-1] == (n, n_prompt + ids.shape[1]):
            extractor.reading = extractor.reading.with_site(name, prompt=n_prompt)
            tensor = tensor[:, n_prompt:]
        seen.outputs[name] = tensor.to("meta")
        seen.axes[name] = features
        if not is_outermost:
            seen.doubts.append(checks.second_output(name, output))
        if tensor.ndim > 2:
            batch = [at for at, size in enumerate(tensor.shape) if size == n]
            layout = _layout(tensor.ndim, batch, features, call.axis)
            extractor.reading = extractor.reading.with_site(name, layout=layout)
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
        hooks.after(module, functools.partial(outputs.note_run, seen.ran, name, module))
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
