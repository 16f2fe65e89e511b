"""The stored form of an origin, for a probe's record and a folder's manifest.

Every later release must read what this writes, so the keys are declared apart from `Reading`'s.
"""

from typing import Any, Literal

import msgspec

from torch_aihs.extraction import fingerprints
from torch_aihs.extraction.origin import Origin
from torch_aihs.extraction.pooling import POOLS, Layout, each_of
from torch_aihs.extraction.reading import Reading, Remedy
from torch_aihs.inputs.options import require_choice

_FUNCTION = "function"
_RemedyName = Literal["masked out", "moved to the right", "cut off, length by length"]
_REMEDIES: dict[_RemedyName, Remedy] = {
    "masked out": Remedy.MASKED,
    "moved to the right": Remedy.SHIFTED,
    "cut off, length by length": Remedy.TRIMMED,
}


class _Reading(msgspec.Struct):
    layers: tuple[str, ...]
    entry: str
    layouts: dict[str, Layout]
    batch_axis: int = msgspec.field(name="axis")
    transposed: bool
    mask_polarities: dict[str, bool] = msgspec.field(name="senses")
    mask_module: str | None = msgspec.field(name="mask_from")
    tolerance: float
    tests_padding: Any  # which may be the user's `check`, as it was passed
    remedy: _RemedyName
    by_dimensions: bool
    # A record of version 1 lacks the rest, and read a backbone as these defaults say.
    request: tuple[str | int, ...] = ()
    embeddings: str | None = None
    signature: str | None = None
    has_views: bool | None = None
    has_row_each: bool = False
    flattened: tuple[str, ...] = ()
    uses_layer_masks: bool = False
    pool_argument: str | None = None
    skip_first: int = 0
    skip_ids: tuple[int, ...] = ()
    stops_early: bool = False


class _Origin(msgspec.Struct):
    pool: str | tuple[str, ...] | None
    fingerprints: dict[str, str]  # of a pooling function
    normalize: Any  # as the user passed it
    reading: _Reading
    # A record of version 1 lacks these. Each of its layers has a head, under the layer's name.
    columns: dict[str, tuple[str, ...]] | None = None
    weights: str | None = None


def encode_origin(origin: Origin) -> dict[str, Any]:
    """Return the origin's keys, with values that JSON can hold."""
    remedy = next(name for name, own in _REMEDIES.items() if own is origin.reading.remedy)
    reading: dict[str, Any] = vars(origin.reading) | {"remedy": remedy}
    pool = origin.pool
    stored = _Origin(
        pool=_FUNCTION if callable(pool) else pool,
        fingerprints=fingerprints.of_function(pool) if callable(pool) else {},
        normalize=origin.normalize,
        reading=_Reading(**reading),
        columns=dict(origin.columns),
        weights=origin.weights,
    )
    return msgspec.to_builtins(stored)


def decode_origin(fields: dict[str, Any]) -> Origin:
    """Read an origin from among these keys. A missing or wrong value raises a `ValueError`."""
    stored = msgspec.convert(fields, _Origin, strict=False)
    reading = msgspec.structs.asdict(stored.reading)
    reading["remedy"] = _REMEDIES[stored.reading.remedy]
    pool: Any = stored.pool
    if pool == _FUNCTION:
        pool = fingerprints.SavedFunction(stored.fingerprints)
    else:
        for name in each_of(pool):
            require_choice("pool", name or "mean", *POOLS)
    columns = stored.columns or {layer: (layer,) for layer in stored.reading.layers}
    return Origin(Reading(**reading), pool, stored.normalize, columns, stored.weights)
