"""The options that say how a backbone is read, which a probe and a `FeatureExtractor` share."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import msgspec
from torch import nn

from torch_aihs.extraction.batches import Unpack
from torch_aihs.extraction.extractor import Extractor
from torch_aihs.extraction.layers import Request, named_in
from torch_aihs.extraction.pixels import Pixels
from torch_aihs.extraction.pooling import POOLS, Pool, PoolName, Pools
from torch_aihs.extraction.reading import Reading
from torch_aihs.extraction.stored import encode_request
from torch_aihs.extraction.texts import Tokenizer
from torch_aihs.inputs.options import require_choice, require_integer

PoolOption = Pool | Sequence[PoolName]


class Settings(NamedTuple):
    backbone: nn.Module
    request: Request
    pool: Pools
    skip_first: int
    skip_ids: tuple[int, ...]
    normalize: bool
    check: bool
    tokenizer: Tokenizer | None

    def tokenized(self, inputs: Any) -> Any:
        return inputs if self.tokenizer is None else self.tokenizer(inputs)

    @property
    def vocabulary(self) -> str | None:
        return None if self.tokenizer is None else self.tokenizer.vocabulary

    def blank_reading(self) -> Reading:
        """With nothing yet known of the backbone."""
        return Reading(
            named_in(self.backbone, self.request),
            request=self.request,
            skip_first=self.skip_first,
            skip_ids=self.skip_ids,
            vocabulary=self.vocabulary,
        )

    def blank_extractor(self) -> Extractor:
        return Extractor(self.backbone, self.pool, self.normalize, self.check, self.blank_reading())

    def described(self) -> dict[str, Any]:
        """What the features depend on, as JSON's values."""
        pool = "a function" if callable(self.pool) else self.pool
        return {
            "layers": encode_request(self.request),
            "pool": msgspec.json.decode(msgspec.json.encode(pool)),
            "skip_first": self.skip_first,
            "skip_ids": list(self.skip_ids),
            "normalize": bool(self.normalize),
        }


def require_backbone(backbone: nn.Module) -> None:
    if not isinstance(backbone, nn.Module):
        raise TypeError(
            f"backbone must be an nn.Module, not {type(backbone).__name__}. "
            "For features that are already extracted, pass nn.Identity()."
        )


def checked_tokenizer(
    tokenizer: Callable[..., Any] | None, backbone: nn.Module
) -> Tokenizer | None:
    return None if tokenizer is None else Tokenizer(tokenizer, backbone)


def require_unpack(unpack: Unpack | None) -> None:
    if unpack is not None and not callable(unpack):
        raise TypeError(f"unpack must be a function of a batch, not {unpack!r}.")


def checked_pool(pool: PoolOption) -> Pools:
    if pool is None or callable(pool) or isinstance(pool, Pixels):
        return pool
    if isinstance(pool, str):
        require_choice("pool", pool, *POOLS)
        return pool
    if not isinstance(pool, list | tuple):
        raise TypeError(
            f"pool must be one of {POOLS}, a list of them, Pixels or a function, not {pool!r}."
        )
    if len(pool) == 1:
        return checked_pool(pool[0])
    listable = [name for name in POOLS if name != "tokens"]
    if not pool or any(name not in listable for name in pool) or len(set(pool)) < len(pool):
        raise ValueError(
            f"A list as pool must have distinct names from {listable}, not {pool!r}. 'tokens', "
            "Pixels and a function each need an extraction of their own."
        )
    return tuple(pool)


def checked_skips(pool: Pools, skip_first: int, skip_ids: Iterable[int]) -> tuple[int, ...]:
    require_integer("skip_first", skip_first, 0)
    try:
        ids = tuple(sorted(set(map(operator.index, skip_ids))))
    except TypeError:
        raise TypeError(f"skip_ids must list tokens' ids, not {skip_ids!r}.") from None
    if (skip_first or ids) and (callable(pool) or pool == "model" or isinstance(pool, Pixels)):
        raise ValueError(
            "skip_first and skip_ids leave tokens out of the probe's own pooling, which this pool "
            "replaces. Drop one of them."
        )
    return ids
