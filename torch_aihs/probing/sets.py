"""Finding, in a `FeatureSet`, the features that a probe wants. Any others are refused."""

import dataclasses
from collections.abc import Iterable

from torch import nn

from torch_aihs.extraction import layers
from torch_aihs.extraction.identity import Identity, identity_of
from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.origin import Kind, Origin
from torch_aihs.extraction.pooling import each_of
from torch_aihs.extraction.reading import Reading
from torch_aihs.extraction.sites import Site
from torch_aihs.features.contents import Contents
from torch_aihs.features.settings import Settings
from torch_aihs.probing.fitted import Headers


def for_fit(contents: Contents, settings: Settings, names_layers: bool) -> tuple[Contents, Origin]:
    """Return the set's features that the probe's options leave, and how to make them again.

    The origin of plain arrays has no layers.
    """
    if contents.source is None:
        if names_layers and len(contents.columns) > 1:
            contents = _only(contents, requested(settings, Reading({})), "the layers")
        return contents, _plain_origin(contents, settings)

    origin = contents.source.origin
    is_checked = settings.check and origin.applies_to(settings.backbone)
    if is_checked:
        _require_same_backbone(identity_of(settings.backbone), origin, "the probe's backbone")
    _require_same(_with_options(origin, settings), origin, settings.check)

    names = list(origin.columns)
    if names_layers and origin.reading.request != settings.request:
        wanted = requested(settings, origin.reading)
        _require_among("the layer", wanted, origin.reading.layers)
        names = [name for name in names if all(own in wanted for own, _ in origin.parts(name))]
    if settings.pool is not None:
        kinds = [
            origin.kind_of(layer, pool)
            for layer in {layer for name in names for layer, _ in origin.parts(name)}
            for pool in each_of(settings.pool)
        ]
        _require_among("the layer and pooling", kinds, _all_kinds(origin))
        names = [name for name in names if set(origin.kinds(name)) <= set(kinds)]
    if not names:
        raise _refusal("other layers or poolings side by side than the probe names")
    contents = _only(contents, names, "the features")
    assert contents.source is not None
    origin = contents.source.origin
    # A folder holds only a function's fingerprint.
    return contents, origin._replace(pool=settings.pool) if callable(settings.pool) else origin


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
        return _only(contents, list(wanted.columns), "the features")

    origin = contents.source.origin
    _require_same(wanted, origin, check)
    if check and wanted.identity is not None:
        _require_same_backbone(wanted.identity, origin, "the one that the probe was fitted with")
    by_kinds = {origin.kinds(name): name for name in origin.columns}
    parts = {}
    for name in wanted.columns:
        kinds = wanted.kinds(name)
        pieces = [kinds] if kinds in by_kinds else [(kind,) for kind in kinds]
        _require_among("the layer and pooling", pieces, list(by_kinds))
        parts[name] = [by_kinds[piece] for piece in pieces]
    return contents.regrouped(parts)


def _plain_origin(contents: Contents, settings: Settings) -> Origin:
    reading = Reading({}, skip_first=settings.skip_first, skip_ids=settings.skip_ids)
    origin = origin_of(contents)
    return origin._replace(reading=reading, pool=settings.pool, normalize=settings.normalize)


def _with_options(origin: Origin, settings: Settings) -> Origin:
    """Return the origin with those of the probe's options that are not at their defaults."""
    reading = origin.reading
    return origin._replace(
        reading=dataclasses.replace(
            reading,
            vocabulary=settings.vocabulary,
            skip_first=settings.skip_first or reading.skip_first,
            skip_ids=settings.skip_ids or reading.skip_ids,
        ),
        pool=settings.pool if callable(settings.pool) else origin.pool,
        normalize=settings.normalize or origin.normalize,
    )


def requested(settings: Settings, reading: Reading) -> list[str]:
    """Return the layers that the probe names. A module runs once, unless the set shows more."""
    repeated = [site for site in reading.sites.values() if site.run is not None]
    known = list(dict.fromkeys(Site(site.module, run=site.run) for site in repeated))

    def runs_of(names: list[str]) -> list[Site]:
        once = [Site(name) for name in names if all(site.module != name for site in known)]
        return once + [site for site in known if site.module in names]

    return list(layers.resolve(settings.backbone, settings.request, runs_of))


def _all_kinds(origin: Origin) -> list[Kind]:
    return [kind for name in origin.columns for kind in origin.kinds(name)]


def _only(contents: Contents, names: list[str], what: str) -> Contents:
    _require_among(what, names, list(contents.columns))
    return contents.regrouped({name: [name] for name in names})


def _require_same(wanted: Origin, found: Origin, check: bool) -> None:
    if not check:  # two functions may then differ in their code
        wanted = wanted._replace(pool=found.pool)
    difference = wanted.difference(found)
    if difference is not None:
        raise _refusal(difference)


def _require_among(what: str, wanted: Iterable[object], found: Iterable[object]) -> None:
    found = list(found)
    for item in wanted:
        if item not in found:
            raise ValueError(
                f"The probe needs {what} {item!r}, but the FeatureSet has {found}. Extract it "
                "with the probe's layers and pool."
            )


def _refusal(difference: str) -> ValueError:
    return ValueError(
        f"The FeatureSet was extracted with {difference}. Extract it with the probe's options."
    )


def _require_same_backbone(wanted: Identity, origin: Origin, than: str) -> None:
    difference = None if origin.identity is None else wanted.difference(origin.identity)
    if difference is not None:
        raise ValueError(
            f"The FeatureSet was extracted by a backbone with {difference} than {than}. Extract it "
            "again, or pass check=False if that is meant, or only the precision differs."
        )
