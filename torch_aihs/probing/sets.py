"""Finding, in a `FeatureSet`, the features that a probe wants. Any others are refused."""

import dataclasses

from torch_aihs.extraction import layers
from torch_aihs.extraction.identity import identity_of
from torch_aihs.extraction.origin import Kind, Origin
from torch_aihs.extraction.pixels import Pixels
from torch_aihs.extraction.pooling import each_of
from torch_aihs.extraction.reading import Reading
from torch_aihs.extraction.sites import Site
from torch_aihs.features.contents import Contents
from torch_aihs.features.matching import (
    only,
    origin_of,
    refusal,
    require_among,
    require_same,
    require_same_backbone,
)
from torch_aihs.features.settings import Settings
from torch_aihs.probing import overlap
from torch_aihs.probing.fitted import Fitted


def for_fit(contents: Contents, settings: Settings, names_layers: bool) -> tuple[Contents, Origin]:
    """Return the set's features that the probe's options leave, and how to make them again.

    The origin of plain arrays has no layers.
    """
    if contents.source is None:
        if names_layers and len(contents.columns) > 1:
            contents = only(contents, requested(settings, Reading({})), "the layers")
        return contents, _plain_origin(contents, settings)

    origin = contents.source.origin
    is_checked = settings.check and origin.applies_to(settings.backbone)
    if is_checked:
        require_same_backbone(identity_of(settings.backbone), origin, "the probe's backbone")
    require_same(_with_options(origin, settings), origin, settings.check)

    names = list(origin.columns)
    if names_layers and origin.reading.request != settings.request:
        wanted = requested(settings, origin.reading)
        require_among("the layer", wanted, origin.reading.layers)
        names = [name for name in names if all(own in wanted for own, _ in origin.parts(name))]
    if settings.pool is not None:
        kinds = [
            origin.kind_of(layer, pool)
            for layer in {layer for name in names for layer, _ in origin.parts(name)}
            for pool in each_of(settings.pool)
        ]
        require_among("the layer and pooling", kinds, _all_kinds(origin))
        names = [name for name in names if set(origin.kinds(name)) <= set(kinds)]
    if not names:
        raise refusal("other layers or poolings side by side than the probe names")
    contents = only(contents, names, "the features")
    assert contents.source is not None
    origin = contents.source.origin
    # A folder holds only a function's fingerprint.
    return contents, origin._replace(pool=settings.pool) if callable(settings.pool) else origin


def _plain_origin(contents: Contents, settings: Settings) -> Origin:
    reading = Reading({}, skip_first=settings.skip_first, skip_ids=settings.skip_ids)
    origin = origin_of(contents)
    return origin._replace(reading=reading, pool=settings.pool, normalize=settings.normalize)


def _with_options(origin: Origin, settings: Settings) -> Origin:
    """Return the origin with those of the probe's options that are not at their defaults."""
    reading = origin.reading
    has_options = callable(settings.pool) or isinstance(settings.pool, Pixels)
    return origin._replace(
        reading=dataclasses.replace(
            reading,
            vocabulary=settings.vocabulary,
            skip_first=settings.skip_first or reading.skip_first,
            skip_ids=settings.skip_ids or reading.skip_ids,
        ),
        pool=settings.pool if has_options else origin.pool,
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


def require_new_negatives(contents: Contents, fitted: Fitted) -> None:
    """Refuse a set that has positives or was fitted, either of which would bend a threshold."""
    for labels in contents.notes.labels.values():
        if labels.values.ndim == 1 and len(labels.values.unique()) > 1:
            raise ValueError(
                "negatives has labels of several classes. Pass only its negative rows, or if all "
                "are negative whatever their labels, negatives.with_labels(None)."
            )
    if fitted.roster is not None:
        overlap.require_apart(fitted.roster, overlap.roster_of(contents, sums={}))
