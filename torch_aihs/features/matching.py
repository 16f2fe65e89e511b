"""Finding in one set the features of another, or those that a probe was fitted on."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from torch import nn

from torch_aihs.extraction.identity import Identity
from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.origin import Origin
from torch_aihs.extraction.reading import Reading
from torch_aihs.features.contents import Contents
from torch_aihs.inputs.columns import Names


class Headers(NamedTuple):
    """The columns of the data frames that were fitted, to which later ones are matched."""

    inputs: Names = None
    features: Mapping[str, list[str]] | None = None  # by head


def origin_of(contents: Contents) -> Origin:
    if contents.source is not None:
        return contents.source.origin
    return Origin(Reading({}), None, False, {name: (name,) for name in contents.columns})


def headers_of(contents: Contents, backbone: nn.Module | None) -> Headers:
    """Return the names of the frames behind the contents. `nn.Identity` reads its own features."""
    inputs = None if contents.source is None else contents.source.input_columns
    features = {name: own.names for name, own in contents.columns.items() if own.names}
    if isinstance(backbone, nn.Identity) and len(contents.columns) == 1:
        (name,) = contents.columns
        inputs = inputs or features.get(name)
        features = {name: inputs} if inputs else {}
    return Headers(inputs, features)


def like(contents: Contents, wanted: Origin, headers: Headers, check: bool) -> Contents:
    """Return the set's features that are those of `wanted`, under its names and in its order."""
    inputs = None if contents.source is None else contents.source.input_columns
    if inputs and headers.inputs and inputs != headers.inputs:
        raise ValueError(
            "The FeatureSet was extracted from data frames with other columns than the fit's, or "
            "in another order. Extract it again, from frame[train.columns]."
        )
    contents = _with_names_of(contents, wanted, check)
    known = headers.features or {}
    columns = {name: own.in_order(known.get(name)) for name, own in contents.columns.items()}
    return contents._replace(columns=columns)


def _with_names_of(contents: Contents, wanted: Origin, check: bool) -> Contents:
    if contents.source is None or not wanted.reading.layers:
        names = [*wanted.columns, *contents.columns]
        if len(names) == 2 and OUTPUT in names:  # one matrix each, and one has no name
            return contents.regrouped({names[0]: names[1:]})
        return only(contents, list(wanted.columns), "the features")

    origin = contents.source.origin
    require_same(wanted, origin, check)
    if check and wanted.identity is not None:
        require_same_backbone(wanted.identity, origin, "the one that the probe was fitted with")
    by_kinds = {origin.kinds(name): name for name in origin.columns}
    parts = {}
    for name in wanted.columns:
        kinds = wanted.kinds(name)
        pieces = [kinds] if kinds in by_kinds else [(kind,) for kind in kinds]
        require_among("the layer and pooling", pieces, list(by_kinds))
        parts[name] = [by_kinds[piece] for piece in pieces]
    return contents.regrouped(parts)


def only(contents: Contents, names: list[str], what: str) -> Contents:
    require_among(what, names, list(contents.columns))
    return contents.regrouped({name: [name] for name in names})


def require_same(wanted: Origin, found: Origin, check: bool) -> None:
    if not check:  # two functions may then differ in their code
        wanted = wanted._replace(pool=found.pool)
    difference = wanted.difference(found)
    if difference is not None:
        raise refusal(difference)


def require_among(what: str, wanted: Iterable[object], found: Iterable[object]) -> None:
    found = list(found)
    for item in wanted:
        if item not in found:
            raise ValueError(
                f"The probe needs {what} {item!r}, but the FeatureSet has {found}. Extract it "
                "with the probe's layers and pool."
            )


def refusal(difference: str) -> ValueError:
    return ValueError(
        f"The FeatureSet was extracted with {difference}. Extract it with the probe's options."
    )


def require_same_backbone(wanted: Identity, origin: Origin, than: str) -> None:
    difference = None if origin.identity is None else wanted.difference(origin.identity)
    if difference is not None:
        raise ValueError(
            f"The FeatureSet was extracted by a backbone with {difference} than {than}. Extract it "
            "again, or pass check=False if that is meant, or only the precision differs."
        )
