"""Reading the same places through a model's body in place of the whole model, or the reverse."""

import dataclasses
from typing import NamedTuple

from torch_aihs.extraction import pooling
from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.origin import Origin
from torch_aihs.extraction.sites import Site


class Rerooting(NamedTuple):
    """One part's name in the backbone that was read, and in the one that will be.

    Attributes:
        names_body: Whether the body's output goes by the body's name, and not as the output.
    """

    old: str
    new: str
    names_body: bool

    def of_origin(self, origin: Origin) -> Origin | None:
        """Return how to make the same features from the new backbone. None if it lacks a part."""
        reading = origin.reading
        read = [site.module for site in reading.sites.values()]
        if reading.entry != OUTPUT or not all(map(self._is_inside, read)):
            return None
        layers = {layer: self._layer(layer, site) for layer, site in reading.sites.items()}
        outputs = {
            name: pooling.name_of(layers[layer], pool, origin.pool)
            for name, (layer, pool) in pooling.named(reading.layers, origin.pool).items()
        }
        columns = [tuple(outputs[part] for part in parts) for parts in origin.columns.values()]
        reading = dataclasses.replace(
            reading,
            sites={layers[layer]: self._site(site) for layer, site in reading.sites.items()},
            mask_module=reading.mask_module and (self._module(reading.mask_module) or None),
        )
        return origin._replace(reading=reading, columns={"+".join(own): own for own in columns})

    def _is_inside(self, module: str) -> bool:
        return self.old == OUTPUT or f"{module}.".startswith(f"{self.old}.")

    def _module(self, module: str) -> str:
        rest = module.removeprefix(self.old).removeprefix(".")
        return ".".join(part for part in (self.new, rest) if part)

    def _site(self, site: Site) -> Site:
        return site._replace(module=self._module(site.module))

    def _layer(self, layer: str, site: Site) -> str:
        keeps_name = layer != site.name or (layer == OUTPUT and not self.names_body)
        return layer if keeps_name else self._site(site).name
