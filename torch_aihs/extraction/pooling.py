"""From whatever a module returns to feature vectors."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, cast, get_args

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from torch_aihs.extraction.masks import at_rate
from torch_aihs.extraction.modules import parameters_of
from torch_aihs.extraction.pixels import Patches, Pixels, Size, as_map
from torch_aihs.kernels.transfer import sent

PoolName = Literal["mean", "cls", "last", "max", "model", "tokens"]
POOLS = get_args(PoolName)
Pool = PoolName | Pixels | Callable[..., Tensor] | None
Pools = Pool | tuple[PoolName, ...]

# In order of preference. A Hugging Face text pooler is a layer that many checkpoints never trained.
_DEFAULT_KEYS = ("last_hidden_state", "pooler_output", "logits", "sentence_embedding")
_TOKEN_KEYS = ("last_hidden_state", "token_embeddings", "pooler_output", "logits")
_EMBEDDING_KEYS = (
    "sentence_embedding",
    "image_embeds",
    "text_embeds",
    "audio_embeds",
    "pooler_output",
)


class Layout(NamedTuple):
    """The axes of an output. All the others count tokens: words, frames, patches or pixels."""

    ndim: int
    batch: int
    features: int

    @classmethod
    def usual(cls, ndim: int) -> "Layout":
        """(batch, tokens, features), or (batch, features, height, width, ...)."""
        return cls(ndim, 0, 2 if ndim == 3 else 1)

    def grid(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(size for at, size in enumerate(shape) if at not in (self.batch, self.features))


class Features(NamedTuple):
    values: Tensor  # (examples, features), or (examples, *tokens, features)
    real: Tensor | None = None  # which of the tokens are not padding
    resampled: bool = False  # the padding mask came at another rate than the tokens
    image: Size | None = None  # if the values are maps: that of the inputs

    def of(self, row: int) -> Tensor:
        """One example's, on the host, with a row for each token."""
        values = self.values[row] if self.real is None else self.values[row][self.real[row]]
        return values.reshape(-1, self.width).cpu().double()

    @property
    def width(self) -> int:
        return self.values.shape[-1]


class Tokens(NamedTuple):
    """Which of them count. The masks are at the input's rate."""

    real: Tensor | None = None  # those that are not padding
    own_mask: Callable[[], Tensor | None] | None = None  # gives the same at the layer's rate
    skip_first: int = 0
    skipped: Tensor | None = None
    image: Size | None = None  # if maps are wanted
    patches: Patches = Patches()


def each_of(pools: Pools) -> tuple[Pool, ...]:
    return pools if isinstance(pools, tuple) else (pools,)


def keeps_tokens(pools: Pools) -> bool:
    """True if an example has a row for each of its tokens, or of some of its pixels."""
    return pools == "tokens" or isinstance(pools, Pixels)


def named(layers: Iterable[str], pools: Pools) -> dict[str, tuple[str, Pool]]:
    """Each layer with each pooling, under the name that its features have."""
    return {
        name_of(layer, pool, pools): (layer, pool) for layer in layers for pool in each_of(pools)
    }


def name_of(layer: str, pool: Pool, pools: Pools) -> str:
    return f"{layer}:{pool}" if isinstance(pools, tuple) else layer


def unnamed(name: str, pools: Pools) -> tuple[str, Pool]:
    """Return the layer and the pooling to which `name_of` gives this name."""
    if not isinstance(pools, tuple):
        return name, pools
    layer, _, pool = name.rpartition(":")
    return layer, cast(PoolName, pool)


def select(output: Any, pool: Pool) -> tuple[Any, str | None]:
    """The part of an output that holds the features, and its key if it has one."""
    if isinstance(output, Tensor | PackedSequence):
        return output, None
    if isinstance(output, Mapping):
        known = [key for key in _keys_for(pool) if output.get(key) is not None]
        if pool == "model" and {"image_embeds", "text_embeds"} <= set(known):
            known = []
        if known or len(output) == 1:
            key = (known or list(output))[0]
            return select(output[key], pool)[0], str(key)
    elif isinstance(output, tuple | list) and output:
        # With return_dict=False, a Hugging Face model's embedding follows its tokens.
        vectors = [part for part in output if isinstance(part, Tensor) and part.ndim == 2]
        return select(vectors[0] if vectors and pool == "model" else output[0], pool)
    returned = f"the keys {list(output)}" if isinstance(output, Mapping) else type(output).__name__
    raise TypeError(
        f"The backbone returned {returned}, in which the probe finds no "
        f"{'embedding' if pool == 'model' else 'features'}. Name a module with layers=, or pass "
        "pool=lambda output: ... to pick them."
    )


def _keys_for(pool: Pool) -> tuple[str, ...]:
    if pool is None:
        return _DEFAULT_KEYS
    return _EMBEDDING_KEYS if pool == "model" else _TOKEN_KEYS


def pooled(output: Any, pool: Pool, layout: Layout | None, which: Tokens) -> Features:
    assert not callable(pool)
    real = which.real
    tensor, _ = select(output, pool)
    if isinstance(tensor, PackedSequence) or tensor.is_nested:
        tensor, real = _padded(tensor, real)
        layout = None
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.ndim < 2:
        raise ValueError(
            f"The backbone returned shape {tuple(tensor.shape)}, but the probe needs "
            "(batch, features, ...). Pass pool= to reshape it, or unpack= if it got the wrong item."
        )
    if layout is None or layout.ndim != tensor.ndim:
        layout = Layout.usual(tensor.ndim)
    tokens = tensor.movedim((layout.batch, layout.features), (0, -1))
    grid = tuple(tokens.shape[1:-1])
    if isinstance(pool, Pixels):
        assert which.image is not None
        return Features(as_map(tokens, pool, which.patches, which.image), image=which.image)
    _require_tokens(pool, grid, tensor)
    if not grid:
        return Features(tokens)
    if real is not None and len(real) != len(tokens):
        real = None
    if real is not None and real.shape[1:] != grid and which.own_mask is not None:
        own = which.own_mask()
        if own is not None and own.shape == tokens.shape[:-1] and own.any(1).all():
            real = own
    resampled = real is not None and real.shape[1:] != grid
    real = None if real is None else at_rate(sent(real, tokens.device), grid)
    if which.skip_first or which.skipped is not None:
        real = _without_skipped(real, which, tokens)
    if pool == "tokens":
        return Features(tokens, real, resampled)
    return Features(_reduced(tokens, real, pool), None, resampled)


def _without_skipped(real: Tensor | None, which: Tokens, tokens: Tensor) -> Tensor:
    shape = tokens.shape[:-1]
    if len(shape) != 2 or (which.skipped is not None and which.skipped.shape != shape):
        raise ValueError(
            f"skip_first and skip_ids need a sequence of tokens, one for each id, but a layer gave "
            f"tokens of shape {tuple(shape)}. Drop them, or name other layers."
        )
    if shape[1] <= which.skip_first and real is None:
        raise ValueError(
            f"skip_first={which.skip_first} leaves none of {shape[1]} tokens to pool. Skip fewer."
        )
    if real is None:
        real = torch.ones(shape, dtype=torch.bool, device=tokens.device)
    return kept_of(real, which.skip_first, which.skipped)


def kept_of(real: Tensor, skip_first: int, skipped: Tensor | None) -> Tensor:
    kept = real & (real.cumsum(1) > skip_first)
    return kept if skipped is None else kept & ~sent(skipped, real.device)


def by_function(function: Callable[..., Tensor], output: Any, mask: Tensor | None) -> Features:
    first = first_tensor(output)
    if mask is not None and first is not None:  # a backbone may be spread over devices
        mask = mask.to(first.device)
    values = function(output, mask) if second_argument(function) else function(output)
    if not isinstance(values, Tensor) or values.ndim != 2:
        returned = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"pool must return a tensor of shape (batch, features), not {returned}.")
    return Features(values)


def first_tensor(output: Any) -> Tensor | None:
    if isinstance(output, Mapping):
        output = list(output.values())
    if isinstance(output, tuple | list):
        return first_tensor(output[0]) if output else None
    return output if isinstance(output, Tensor) and not output.is_nested else None


def second_argument(function: Callable[..., Tensor]) -> str | None:
    """The name of a pooling function's, if it takes a mask or another input."""
    parameters = list(parameters_of(function).values())
    if len(parameters) < 2:
        return None
    second = parameters[1]
    is_required = second.default is second.empty and second.kind is second.POSITIONAL_OR_KEYWORD
    return second.name if is_required or "mask" in second.name else None


def head_of(features: Features, layer: str, head: int, n_heads: int) -> Features:
    if features.width % n_heads:
        raise ValueError(
            f"{layer!r} has {features.width} features, which do not split into heads={n_heads}. "
            "Pass the model's number of attention heads, and name attention's output projection."
        )
    width = features.width // n_heads
    return features._replace(values=features.values.narrow(-1, head * width, width))


def unit_length(values: Tensor) -> Tensor:
    values = at_least_float32(values)
    # Scaled first, so that the squares neither overflow nor vanish.
    largest = values.abs().amax(-1, keepdim=True)
    return nn.functional.normalize(values / largest.where(largest != 0, 1), dim=-1)


def _require_tokens(pool: Pool, grid: tuple[int, ...], tensor: Tensor) -> None:
    returned = f"The backbone returned shape {tuple(tensor.shape)}"
    if pool == "model" and any(size > 1 for size in grid):
        raise ValueError(f"{returned}, and no embedding for pool='model'. Pass 'mean' or 'cls'.")
    if pool in ("cls", "last", "max", "tokens") and not grid:
        raise ValueError(
            f"{returned}, which has no tokens for pool={pool!r}. Drop pool=, or name a module "
            "before the backbone's own pooling with layers=."
        )
    if pool in ("cls", "last") and sum(size > 1 for size in grid) > 1:
        raise ValueError(f"{returned}, a map with no {pool!r} token. Pass pool='mean' or 'max'.")


def _reduced(tokens: Tensor, real: Tensor | None, pool: Pool) -> Tensor:
    """An example that is all padding gets zeros."""
    if pool in ("cls", "last"):
        tokens = tokens.flatten(1, -2)
        if real is None:
            return tokens[:, 0 if pool == "cls" else -1]
        real = real.flatten(1)
        chosen = real & (real.cumsum(1) == (1 if pool == "cls" else real.sum(1, keepdim=True)))
        index = chosen.int().argmax(1)[:, None, None]
        return tokens.take_along_dim(index, 1)[:, 0].where(real.any(1, keepdim=True), 0)
    tokens = at_least_float32(tokens)
    axes = tuple(range(1, tokens.ndim - 1))
    if real is None:
        return tokens.amax(axes) if pool == "max" else tokens.mean(axes)
    real = real[..., None]
    count = real.sum(axes)
    if pool == "max":
        return tokens.where(real, -torch.inf).amax(axes).where(count > 0, 0)
    return tokens.where(real, 0).sum(axes) / count.clamp(min=1)


def at_least_float32(values: Tensor) -> Tensor:
    """A half-precision sum would lose digits, or overflow."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _padded(ragged: Any, real: Tensor | None) -> tuple[Tensor, Tensor]:
    """Packed or nested sequences as (batch, tokens, features), and their mask."""
    if isinstance(ragged, PackedSequence):
        tensor, lengths = pad_packed_sequence(ragged, batch_first=True)
    else:
        tensor = ragged.to_padded_tensor(0.0)
        lengths = torch.tensor([len(part) for part in ragged.unbind()], device="cpu")
    if real is not None and real.shape[-1] > tensor.shape[1]:
        tensor = nn.functional.pad(tensor, (0, 0, 0, real.shape[-1] - tensor.shape[1]))
    return tensor, torch.arange(tensor.shape[1], device="cpu") < lengths[:, None]


def split_name(name: str) -> tuple[str, str]:
    """Return the pooling and the layer of features named "layer:pooling". Others are all layer."""
    layer, colon, pool = name.rpartition(":")
    return (pool, layer) if colon and pool in POOLS and "+" not in name else ("", name)
