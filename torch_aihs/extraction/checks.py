"""What may be wrong with a backbone's features, in words that name the cause and the remedy."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from torch_aihs.display.messages import counted
from torch_aihs.extraction import fillers, modules, padding, pooling, verify
from torch_aihs.extraction.adapters import Declared
from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.extractor import Extractor
from torch_aihs.extraction.frozen import Hooks
from torch_aihs.extraction.modules import OUTPUT, raise_if_out_of_memory
from torch_aihs.extraction.padding import ByLayer
from torch_aihs.extraction.reading import Remedy

# The first token swamps a mean when it is this many times as long as a typical one.
_SWAMPING = 8
_SCANNED_EXAMPLES = 128


def require_independence(extractor: Extractor, call: Call) -> str | None:
    """Refuse features that depend on their batch-mates. Say so if they depend on the run."""
    n = call.count()
    tolerance = extractor.reading.tolerance
    if not n or not extractor.reading.has_row_each:
        return None
    # In order, as packed sequences need. Alone is twice, since a batch of one may be squeezed.
    middle = min(verify.ROW, n - 1)
    mates = call.take([0, middle, n - 1])
    # A backbone that pads by itself pads the two differently.
    run = extractor.masked if call.main() is not None else extractor.extract
    with verify.testing("the others in its batch"):
        together = run(mates)
        alone = run(call.take([middle] * 2))
    if verify.agree(together, alone, tolerance):
        return None
    if not verify.agree(together, run(mates), tolerance, row=verify.ROW):
        return (
            f"The same example gets other features on each run, first in "
            f"{_first_to_differ(extractor, mates, mates)}. Make it deterministic in eval mode: "
            "pass training=self.training to dropout, turn random masking off, and keep no state. "
            "If this is meant, pass check=False."
        )
    culprit = _first_to_differ(extractor, mates, call.take([middle] * 3))
    raise ValueError(
        f"An example's features depend on the others in its batch, first in {culprit}. Give a "
        "BatchNorm running statistics, a recurrent or attention layer batch_first=True, and "
        "padding a mask; or load one example at a time. If this is meant, pass check=False."
    )


def doubts(extractor: Extractor, call: Call, features: ByLayer) -> list[str | None]:
    """List the readings that were taken, and that the user may not have meant."""
    possible = [_transposition(extractor), _views(call)]
    if extractor.check:
        return [*possible, _lost_mask(extractor, call), _only_first_token(extractor, call)]
    return [*possible, _untested(extractor, call, features)]


def keeps_padding(extractor: Extractor) -> bool:
    """True if the features are the model's own embedding, which is defined on the padded input."""
    return "model" in extractor.pools and Declared(extractor.backbone).embeds_padding()


def second_output(name: str, output: Any) -> str | None:
    """Of a block that keeps its branch and its residual apart."""
    if not isinstance(output, tuple | list) or len(output) < 2:
        return None
    first, second = output[:2]
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return None
    if first.ndim < 3 or first.shape != second.shape or first.dtype != second.dtype:
        return None
    return (
        f"The layer {name!r} returns two tensors of one shape, and the probe takes the first. If "
        "they are a branch and its residual, pass pool=lambda output: (output[0] + "
        "output[1]).mean(1)."
    )


def is_swamped(extractor: Extractor, tokens: Tensor, real: Tensor | None) -> bool:
    """Whether each example's first token, of (batch, tokens, features), decides its mean."""
    averages = any(pool in (None, "mean") for pool in extractor.pools)
    if not averages or tokens.ndim != 3 or not extractor.check:
        return False
    if extractor.reading.skip_first or extractor.reading.skip_ids:
        return False
    lengths = pooling.at_least_float32(tokens).norm(dim=2).cpu()
    if real is None or real.shape != lengths.shape:
        real = torch.ones_like(lengths, dtype=torch.bool)
    texts = [row[kept] for row, kept in zip(lengths, real.cpu(), strict=True) if kept.sum() > 2]
    return bool(texts) and all(text[0] > _SWAMPING * text[1:].median() > 0 for text in texts)


def swamping(layers: list[str]) -> str | None:
    if not layers:
        return None
    return (
        f"The first token is over {_SWAMPING} times as large as the others in "
        f"{counted(len(layers), 'layer')}, such as {layers[0]!r}, so the mean there mostly "
        "measures a text's length. Pass skip_first=1, or check=False to keep it."
    )


def _only_first_token(extractor: Extractor, call: Call) -> str | None:
    """Whether pool="cls" gives what the first token alone would, as in a causal model."""
    ids = call.main()
    if "cls" not in extractor.pools or ids is None or ids.ndim != 2 or ids.is_floating_point():
        return None
    real = extractor.mask(call)
    if real is None:
        real = torch.ones_like(ids.movedim(call.axis, 0), dtype=torch.bool)
    if not call.count() or real.ndim != 2 or real.sum(1).max() < 2:
        return None
    longest = int(real.sum(1).argmax())
    positions = real[longest].nonzero().T
    text = call.take([longest] * 3).gather(positions.expand(3, -1), real.shape[1])
    token = call.take([longest] * 2).gather(positions[:, :1].expand(2, -1), real.shape[1])
    try:
        whole = extractor.masked(text)
        first = extractor.masked(token)
    except Exception as error:  # the backbone takes one length only
        raise_if_out_of_memory(error)
        return None
    pairs = pooling.named(extractor.reading.wholes(), extractor.pool)
    of_cls = {name: whole[name] for name, (_, pool) in pairs.items() if pool == "cls"}
    if not verify.agree(of_cls, first, extractor.reading.tolerance):
        return None
    return (
        "With pool='cls' the features depend on each text's first token alone, as they do in a "
        "causal model. Pass pool='last' or 'mean'."
    )


def _untested(extractor: Extractor, call: Call, features: ByLayer) -> str | None:
    """With check=False: a plan that is safe only once it has been tested."""
    real = extractor.given_mask(call)
    resampled = [name for name, layer in features.items() if layer.resampled]
    if resampled:
        cause = f"the padding mask has other positions than {resampled[0] or 'the output'!r}"
    elif real is not None and real.ndim == 2 and not padding.is_right_padded(real):
        cause = "the padding is on the left"
    elif call.axis == 0 and any(_takes_time_first(part) for part in extractor.backbone.modules()):
        cause = "a module of the backbone takes time as its first axis"
    else:
        return None
    return f"The features may be wrong: {cause}, and check=False skips the test of that. Drop it."


def _takes_time_first(module: nn.Module) -> bool:
    return getattr(module, "batch_first", None) is False


def _transposition(extractor: Extractor) -> str | None:
    if not extractor.reading.transposed:
        return None
    by_batch_axis = ("(batch, time, ...)", "(time, batch, ...)")
    given = by_batch_axis[extractor.reading.batch_axis]
    wanted = by_batch_axis[1 - extractor.reading.batch_axis]
    return (
        f"The inputs are {given}, but the backbone reads them as {wanted} and would mix the "
        "examples. The probe transposes them. To say so yourself, change the backbone's "
        "batch_first, or transpose them with unpack=."
    )


def _views(call: Call) -> str | None:
    main = call.main()
    if not call.views or main is None or main.ndim >= 4:  # crops of an image leave no doubt
        return None
    return (
        f"The backbone refused the inputs as they came, so they were read as {call.views} views "
        "of each example: each is a training row, and predictions average them. If they are not "
        "views, reshape them with unpack=."
    )


def _lost_mask(extractor: Extractor, call: Call) -> str | None:
    """Padding that shows in the inputs, though no mask was recognised, and that matters."""
    if not call.count() or keeps_padding(extractor):
        return None
    known = extractor.mask(call)
    if known is not None and not (call.has_implied_mask and known.all()):
        return None
    has_tokens = any(site.layout for site in extractor.reading.sites.values())
    call = call.take(list(range(min(call.count() or 0, _SCANNED_EXAMPLES))))
    for evidence, real in fillers.suspects(call):
        remedy = verify.cheapest_remedy(extractor.masked, call, real, extractor.reading.tolerance)
        # Where the backbone needs its padding, that should still stay out of the pooling.
        if has_tokens if remedy is None else remedy != Remedy.MASKED:
            return (
                f"Padding reaches the features: {evidence}, but the probe was given no mask that "
                "it knows. Yield the inputs as a dict with an 'attention_mask' that is 1 on real "
                "positions, or build one with unpack=."
            )
    return None


def _first_to_differ(extractor: Extractor, call: Call, other: Call) -> str:
    """The first module whose output differs for the middle example, which both calls share."""
    root = modules.unwrapped(extractor.backbone)
    limit = extractor.reading.tolerance
    if extractor.reading.batch_size is not None:  # so it takes no three
        return f"the backbone ({type(root).__name__})"
    pairs = zip(_outputs_of(extractor, call), _outputs_of(extractor, other), strict=False)
    for (name, first), (_, second) in pairs:
        if name == OUTPUT or first.shape != second.shape:
            continue
        # Any axis of three may be the one that counts the examples.
        axes = [axis for axis, size in enumerate(first.shape) if size == 3]
        middles = [
            (first.select(axis, verify.ROW), second.select(axis, verify.ROW)) for axis in axes
        ]
        if middles and all((a - b).norm() > limit * a.norm() for a, b in middles):
            return f"its module {name!r} ({type(root.get_submodule(name)).__name__})"
    return f"the backbone's own forward ({type(root).__name__}) or in pool"


def _outputs_of(extractor: Extractor, call: Call) -> list[tuple[str, Tensor]]:
    """Of each module that runs, in order."""
    outputs = []

    def keep(name: str, output: Any) -> None:
        tensor = pooling.first_tensor(output)
        if tensor is not None:
            outputs.append((name, tensor.to("cpu", copy=True).float()))

    hooks = Hooks()
    for name, module in modules.hookable(extractor.backbone):
        hooks.after(module, functools.partial(keep, name))
    hooks.during(lambda: extractor.invoke(call, hooked=True))
    return outputs
