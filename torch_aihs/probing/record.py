"""Writing a probe's record, and reading that of any release. See docs/saving.md.

The record is JSON in a tensor of bytes. Every later release must read what this writes, so its
keys are declared apart from the fields of the types that they fill.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import msgspec
import torch
from torch import Tensor

from torch_aihs.evaluation.intervals import Score
from torch_aihs.extraction.pooling import Pools
from torch_aihs.extraction.reading import Reading
from torch_aihs.extraction.sites import Site
from torch_aihs.extraction.stored import decode_origin, encode_origin
from torch_aihs.features.matching import Headers
from torch_aihs.inputs.arrays import from_json_bytes, to_json_bytes
from torch_aihs.probing.fitted import Fitted, Record, key_of, plain_key_of
from torch_aihs.solvers.report import Report

KEY = "record"

_VERSION = 4


class Stored(NamedTuple):
    """A record as it was read, and what each layer's fit had reached."""

    record: Record
    reports: dict[str, Report]
    scores: dict[str, Score]
    has_backbone: bool


class _Report(msgspec.Struct):
    """A report without its history, its curve and its plan."""

    converged: bool
    iterations: int
    error: list[float]
    remainder: str | None
    sketch_size: int
    rank: int | None
    alpha: float | list[Any]  # by target, or by band and then target
    passes: int
    n_rows: int = msgspec.field(name="rows")
    notes: tuple[str, ...]
    route: str | None
    bands: tuple[int, ...] = ()


class _Score(msgspec.Struct):
    metric: str
    score: float
    interval: tuple[float, float]
    chance: float
    rows: int


class _Fields(msgspec.Struct):
    """The keys that stand beside the origin's."""

    format_version: int
    loss: Literal["squared", "logistic"]
    names: list[Any] | None
    # Version 1 lacks the rest.
    declared: list[Any] | None = None
    chose_layers: bool = True
    has_backbone: bool = True
    reports: dict[str, _Report] = {}
    scores: dict[str, _Score] = {}
    # Version 2 lacks these.
    target_columns: list[str] | None = None
    input_columns: list[str] | None = None
    feature_columns: dict[str, list[str]] = {}


def encode(fitted: Fitted, has_backbone: bool) -> Tensor:
    record = fitted.record
    assert record is not None
    readouts = {name: getattr(fitted, key_of(name), None) for name in record.origin.columns}
    reports = {name: own.head.report for name, own in readouts.items() if own and own.head.report}
    scores = {name: own.held_out for name, own in readouts.items() if own and own.held_out}
    fields = _Fields(
        format_version=_VERSION,
        loss=record.loss,  # type: ignore[arg-type]
        names=record.names,
        declared=record.declared,
        chose_layers=record.chose_layers,
        has_backbone=has_backbone,
        target_columns=record.targets,
        input_columns=record.headers.inputs,
        feature_columns=dict(record.headers.features or {}),
        reports={name: _stored_report(report) for name, report in reports.items()},
        scores={
            name: _Score(own.metric, own.score, (own.low, own.high), own.chance, own.n_rows)
            for name, own in scores.items()
        },
    )
    return to_json_bytes(msgspec.to_builtins(fields) | encode_origin(record.origin))


def take(state: dict[str, Tensor], prefix: str, sites: Mapping[str, Site], pool: Pools) -> Stored:
    """Take the record out of a state dict, and leave the readouts under today's keys.

    The first release stored no record. Its probes had the `sites` and any pooling function of the
    probe that loads them, and pooled by an output's number of axes.
    """
    key = prefix + KEY
    if key in state:
        return _decode(state.pop(key), key)
    rename_readouts(state, prefix, {plain_key_of(layer): key_of(layer) for layer in sites})
    record = Record(Reading(sites, by_dimensions=True), None, pool if callable(pool) else None)
    return Stored(record, reports={}, scores={}, has_backbone=True)


def _decode(stored: Tensor, key: str) -> Stored:
    try:
        values = from_json_bytes(stored)
        if values["format_version"] > _VERSION:
            raise RuntimeError("The probe was saved by a later torch_aihs. Upgrade to load it.")
        fields = msgspec.convert(values, _Fields, strict=False)
        origin = decode_origin(values)
    except (ValueError, KeyError, TypeError) as error:
        raise RuntimeError(
            f"The state dict's {key!r} is damaged: {error!r}. It holds bytes, so load it as it was "
            "saved, with no cast."
        ) from None
    record = Record.of(
        origin,
        names=fields.names,
        loss=fields.loss,
        declared=fields.declared,
        chose_layers=fields.chose_layers,
        targets=fields.target_columns,
        headers=Headers(fields.input_columns, fields.feature_columns),
    )
    reports = {name: _loaded_report(own) for name, own in fields.reports.items()}
    scores = {
        name: Score(own.metric, own.score, *own.interval, own.chance, own.rows)
        for name, own in fields.scores.items()
    }
    return Stored(record, reports, scores, fields.has_backbone)


def _stored_report(report: Report) -> _Report:
    fields = {name: getattr(report, name) for name in _Report.__struct_fields__}
    for name, value in fields.items():
        if isinstance(value, Tensor):
            fields[name] = value.tolist()
    return _Report(**fields)


def _loaded_report(stored: _Report) -> Report:
    fields = msgspec.structs.asdict(stored)
    for name, value in fields.items():
        if isinstance(value, list):
            fields[name] = torch.tensor(value, dtype=torch.float64, device="cpu")
    return Report(**fields, history=())


def rename_readouts(state: dict[str, Tensor], prefix: str, new_keys: Mapping[str, str]) -> None:
    """Take all out before putting any back, since one layer's old key may be another's new one."""
    prefix += "readouts."
    renamed = {}
    for key in [key for key in state if key.startswith(prefix)]:
        old, _, rest = key.removeprefix(prefix).partition(".")
        renamed[f"{prefix}{new_keys.get(old, old)}.{rest}"] = state.pop(key)
    state.update(renamed)
