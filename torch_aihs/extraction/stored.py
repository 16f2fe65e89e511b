"""The stored form of an origin, for a probe's record and a folder's manifest.

Every later release must read what this writes, so the keys are declared apart from `Reading`'s.
"""

from typing import Any, Literal

import msgspec

from torch_aihs.extraction import fingerprints
from torch_aihs.extraction.identity import Body, Identity
from torch_aihs.extraction.layers import Request
from torch_aihs.extraction.origin import Origin
from torch_aihs.extraction.pixels import Patches, Pixels
from torch_aihs.extraction.pooling import POOLS, Layout, each_of
from torch_aihs.extraction.reading import Fillers, Reading, Remedy
from torch_aihs.extraction.sites import Input, Site
from torch_aihs.inputs.options import require_choice

_FUNCTION = "function"
_PIXELS = "pixels"
_RemedyName = Literal["masked out", "moved to the right", "cut off, length by length"]
_REMEDIES: dict[_RemedyName, Remedy] = {
    "masked out": Remedy.MASKED,
    "moved to the right": Remedy.SHIFTED,
    "cut off, length by length": Remedy.TRIMMED,
}


class _Site(msgspec.Struct, omit_defaults=True):
    module: str
    is_input: bool = False
    run: int | None = None
    head: tuple[int, int] | None = None
    layout: Layout | None = None
    is_flattened: bool = False
    prompt: int = 0


class _Input(msgspec.Struct):
    pattern: str | int = msgspec.field(name="input")
    heads: int | None


class _Reading(msgspec.Struct, kw_only=True):
    entry: str
    batch_axis: int = msgspec.field(name="axis")
    transposed: bool
    mask_polarities: dict[str, bool] = msgspec.field(name="senses")
    mask_module: str | None = msgspec.field(name="mask_from")
    tolerance: float
    tests_padding: Any  # which may be the user's `check`, as it was passed
    remedy: _RemedyName
    by_dimensions: bool
    # A record of version 1 lacks the rest, and read a backbone as these defaults say.
    request: tuple[str | int | _Input, ...] = ()
    signature: str | None = None
    has_views: bool | None = None
    has_row_each: bool = False
    uses_layer_masks: bool = False
    pool_argument: str | None = None
    skip_first: int = 0
    skip_ids: tuple[int, ...] = ()
    stops_early: bool = False
    # Records up to version 3, and folders of version 1, lack these.
    sites: dict[str, _Site] | None = None
    ignored: tuple[str, ...] | None = None
    lengths_axis: int | None = None
    batch_size: int | None = None
    fillers: Fillers = Fillers()
    vocabulary: str | None = None
    patches: Patches = Patches()


class _Layers(msgspec.Struct):
    """What those formats have in place of sites."""

    layers: tuple[str, ...]
    layouts: dict[str, Layout]
    embeddings: str | None = None  # the block whose input is the layer of that name
    flattened: tuple[str, ...] = ()

    def site(self, layer: str) -> Site:
        block = self.embeddings if layer == "embeddings" else None
        site = Site(layer) if block is None else Site(block, is_input=True)
        return site._replace(layout=self.layouts.get(layer), is_flattened=layer in self.flattened)


class _Origin(msgspec.Struct):
    pool: str | tuple[str, ...] | None
    fingerprints: dict[str, str]  # of a pooling function
    normalize: Any  # as the user passed it
    reading: _Reading
    # A record of version 1 lacks these. Each of its layers has a head, under the layer's name.
    columns: dict[str, tuple[str, ...]] | None = None
    sample: str | None = msgspec.field(name="weights", default=None)
    # These came with the sites.
    checksum: str | None = None
    adapters: tuple[str, ...] | None = None
    body: Body | None = None
    pixels: Pixels | None = None


def encode_request(request: Request) -> list[Any]:
    items = [_Input(it.pattern, it.heads) if isinstance(it, Input) else it for it in request]
    return msgspec.to_builtins(items)


def encode_origin(origin: Origin) -> dict[str, Any]:
    """Return the origin's keys, with values that JSON can hold."""
    reading = origin.reading
    fields: dict[str, Any] = vars(reading) | {
        "remedy": next(name for name, own in _REMEDIES.items() if own is reading.remedy),
        "request": encode_request(reading.request),
        "sites": {layer: _Site(**site._asdict()) for layer, site in reading.sites.items()},
    }
    pool = origin.pool
    stored = _Origin(
        pool=_PIXELS if isinstance(pool, Pixels) else _FUNCTION if callable(pool) else pool,
        pixels=pool if isinstance(pool, Pixels) else None,
        fingerprints=fingerprints.of_function(pool) if callable(pool) else {},
        normalize=origin.normalize,
        reading=_Reading(**fields),
        columns=dict(origin.columns),
        **({} if origin.identity is None else origin.identity._asdict()),
    )
    return msgspec.to_builtins(stored)


def decode_origin(fields: dict[str, Any]) -> Origin:
    """Read an origin from among these keys. A missing or wrong value raises a `ValueError`."""
    stored = msgspec.convert(fields, _Origin, strict=False)
    reading = msgspec.structs.asdict(stored.reading)
    reading["remedy"] = _REMEDIES[stored.reading.remedy]
    reading["request"] = tuple(
        Input(item.pattern, item.heads) if isinstance(item, _Input) else item
        for item in stored.reading.request
    )
    if stored.reading.sites is None:
        old = msgspec.convert(fields["reading"], _Layers, strict=False)
        reading["sites"] = {layer: old.site(layer) for layer in old.layers}
    else:
        sites = stored.reading.sites.items()
        reading["sites"] = {layer: Site(**msgspec.structs.asdict(site)) for layer, site in sites}
    pool: Any = stored.pool
    if pool == _FUNCTION:
        pool = fingerprints.SavedFunction(stored.fingerprints)
    elif pool == _PIXELS and stored.pixels is not None:
        pool = stored.pixels
    else:
        for name in each_of(pool):
            require_choice("pool", name or "mean", *POOLS)
    columns = stored.columns or {layer: (layer,) for layer in reading["sites"]}
    identity = None
    if stored.sample is not None:
        identity = Identity(stored.sample, stored.checksum, stored.adapters, stored.body)
    return Origin(Reading(**reading), pool, stored.normalize, columns, identity)
