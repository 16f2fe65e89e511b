"""All that a probe has learnt, as one value that a fit or a load replaces whole."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from torch import nn

from torch_aihs.display.messages import printable
from torch_aihs.extraction.identity import Identity
from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.origin import Origin
from torch_aihs.extraction.padding import Tested
from torch_aihs.extraction.pooling import Pools
from torch_aihs.extraction.reading import Reading
from torch_aihs.extraction.survey import Findings
from torch_aihs.features.matching import Headers
from torch_aihs.inputs.columns import Names
from torch_aihs.probing.overlap import Roster
from torch_aihs.probing.readout import Readout


class Record(NamedTuple):
    """How the heads' features are made, and what their outputs mean. A state dict holds it.

    Attributes:
        reading, pool, normalize, columns, identity: The features' `Origin`. Its reading has no
            layers if the probe was fitted on plain arrays.
        names: The classes' names, if the labels were names.
        declared: The names that the loader gave to its class indices.
        targets: The columns of the labels, if they were a data frame.
        chose_layers: Whether the probe's own `layers` chose the features, and not a `FeatureSet`.
    """

    reading: Reading
    names: list[str] | None
    pool: Pools = None
    normalize: bool = False
    loss: str = "squared"
    declared: list[str] | None = None
    columns: Mapping[str, tuple[str, ...]] | None = None
    identity: Identity | None = None
    chose_layers: bool = True
    targets: Names = None
    headers: Headers = Headers()

    @classmethod
    def of(cls, origin: Origin, **others: Any) -> Self:
        return cls(**origin._asdict(), **others)

    @property
    def origin(self) -> Origin:
        origin = Origin.of(self.reading, self.pool, self.normalize, self.identity)
        return origin if self.columns is None else origin._replace(columns=self.columns)


class Fitted(nn.ModuleDict):
    """The readouts, under their keys in the state dict. Before a fit it is empty.

    Attributes:
        findings, doubts: What the fit met, for the summary. A loaded probe has none.
        roster: The rows and groups that were fitted. A loaded probe has none either.
        remedies: A cache of the tests of padding, which later passes add to.
    """

    is_loaded = False

    def __init__(
        self,
        readouts: Mapping[str, Readout] | None = None,
        record: Record | None = None,
        findings: Findings | None = None,
        doubts: tuple[str, ...] = (),
        remedies: dict[bool, Tested] | None = None,
        roster: Roster | None = None,
    ) -> None:
        super().__init__({key_of(layer): readout for layer, readout in (readouts or {}).items()})
        self.record = record
        self.findings = findings
        self.doubts = doubts
        self.remedies = remedies or {}
        self.roster = roster

    def __repr__(self) -> str:
        """Show the layers' keys as text, whatever characters the user's names had."""
        return "\n".join(map(printable, super().__repr__().split("\n")))

    def required_record(self) -> Record:
        record = self.record
        if record is None or any(key_of(layer) not in self for layer in record.origin.columns):
            raise RuntimeError("The probe has no head yet. Call fit(loader) or load_state_dict().")
        return record

    def by_layer(self) -> dict[str, Readout]:
        layers = self.required_record().origin.columns
        return {layer: getattr(self, key_of(layer)) for layer in layers}

    def only(self, layer: str) -> "Fitted":
        """Return the state of that layer alone, with a copy of its readout."""
        record = self.required_record()
        origin = record.origin
        if origin.reading.layers:
            origin = origin.regrouped({layer: [layer]})
        else:
            origin = origin._replace(columns={layer: origin.columns[layer]})
        record = record._replace(**origin._asdict(), chose_layers=False)
        readouts = {layer: copy.deepcopy(self.by_layer()[layer])}
        fitted = Fitted(
            readouts, record, self.findings, self.doubts, dict(self.remedies), self.roster
        )
        fitted.is_loaded = self.is_loaded
        return fitted

    def last(self) -> Readout:
        return list(self.by_layer().values())[-1]


def key_of(layer: str) -> str:
    """Return a layer's name in a form that a module's key may have, and no other name has."""
    if "._" in layer or "_." in layer:
        return "in_" + layer.replace("%", "%25").replace(".", "%2E")
    return plain_key_of(layer)


def plain_key_of(layer: str) -> str:
    """Return the readable key, which a state dict with no record has for every layer."""
    if layer == OUTPUT:
        return "output"
    return "at_" + layer.replace("_", "__").replace(".", "_")
