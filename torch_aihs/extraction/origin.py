"""How each named matrix of features comes from a backbone."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_aihs.extraction import fingerprints, pooling
from torch_aihs.extraction.identity import Identity
from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.pixels import Pixels, resized
from torch_aihs.extraction.pooling import Pool, Pools
from torch_aihs.extraction.reading import Reading

# A layer, and a word for its pooling that is equal wherever the features are.
Kind = tuple[str, str]


class Origin(NamedTuple):
    """All that is needed to make the same features of new inputs.

    Attributes:
        columns: For each name, the extractor's outputs that lie side by side in it.
        identity: The backbone's, if it is known.
    """

    reading: Reading
    pool: Pools
    normalize: bool
    columns: Mapping[str, tuple[str, ...]]
    identity: Identity | None = None

    @classmethod
    def of(cls, reading: Reading, pool: Pools, normalize: bool, identity: Identity | None) -> Self:
        """With each output under its own name."""
        columns = {name: (name,) for name in pooling.named(reading.layers, pool)}
        return cls(reading, pool, normalize, columns, identity)

    def applies_to(self, backbone: nn.Module) -> bool:
        """Not if it is that of plain arrays, or `nn.Identity` stands in for its backbone."""
        had_weights = self.identity is not None and self.identity.sample != fingerprints.NO_WEIGHTS
        is_stand_in = isinstance(backbone, nn.Identity) and (
            had_weights or self.reading.layers != (OUTPUT,)
        )
        return bool(self.reading.layers) and not is_stand_in

    def parts(self, name: str) -> list[tuple[str, Pool]]:
        return [pooling.unnamed(output, self.pool) for output in self.columns[name]]

    def kinds(self, name: str) -> tuple[Kind, ...]:
        return tuple(self.kind_of(layer, pool) for layer, pool in self.parts(name))

    def kind_of(self, layer: str, pool: Pool) -> Kind:
        if callable(pool):
            return layer, "a function"
        if isinstance(pool, Pixels):
            return layer, "pixels"
        if pool in (None, "mean"):
            return layer, "none" if self.reading.sites[layer].layout is None else "mean"
        return layer, str(pool)

    def regrouped(self, names: Mapping[str, Iterable[str]]) -> Self:
        """Each new name holds those old ones side by side. Layers that none needs are dropped."""
        columns = {
            new: tuple(output for name in old for output in self.columns[name])
            for new, old in names.items()
        }
        origin = self._replace(columns=columns)
        needed = {layer for name in columns for layer, _ in origin.parts(name)}
        sites = {layer: site for layer, site in self.reading.sites.items() if layer in needed}
        return origin._replace(reading=replace(self.reading, sites=sites))

    def arranged(self, outputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """From what the extractor gave."""
        return {
            name: side_by_side([outputs[part] for part in parts])
            for name, parts in self.columns.items()
        }

    def difference(self, other: "Origin") -> str | None:
        """Say the first way in which the other reads the backbone differently."""
        settings: dict[str, tuple[object, object]] = {
            "normalize": (self.normalize, other.normalize),
            "skip_first": (self.reading.skip_first, other.reading.skip_first),
            "skip_ids": (self.reading.skip_ids, other.reading.skip_ids),
            "the entry": (self.reading.entry, other.reading.entry),
        }
        if isinstance(self.pool, Pixels) and isinstance(other.pool, Pixels):
            for name in ("ignore", "patch", "leading"):
                settings[name] = getattr(self.pool, name), getattr(other.pool, name)
        for layer, site in self.reading.sites.items():
            places = site.name, other.reading.sites.get(layer, site).name
            settings[f"the place of {layer or 'the output'!r}"] = places
        for name, (ours, theirs) in settings.items():
            if ours != theirs:
                return f"{theirs!r} as {name}, and not {ours!r}"
        if len({self.reading.vocabulary, other.reading.vocabulary} - {None}) > 1:
            return "a tokenizer that has another vocabulary"
        are_functions = callable(self.pool) and callable(other.pool)
        if are_functions and fingerprints.functions_differ(self.pool, other.pool):
            return "another function as pool"
        return None


def side_by_side(parts: list[Tensor]) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    if len({part.shape[1:-1] for part in parts}) > 1:  # maps, which take the finest one's size
        height, width = (max(part.shape[axis] for part in parts) for axis in (1, 2))
        parts = [resized(part, (height, width)) for part in parts]
    return torch.cat([part.to(parts[0].device) for part in parts], dim=-1)
