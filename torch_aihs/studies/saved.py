"""A row of a sweep's result, and its stored form, which every later release must read."""

import base64
import io
import json
import math
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_aihs.evaluation.metrics import Members
from torch_aihs.evaluation.spread import Spread
from torch_aihs.probing.fitted import Fitted

_VERSION = 1
_KEY = "spread"
_ARRAYS = "influences", "shares", "groups", "draws", "parts"
# What null stands for, under the keys that always have a number.
_UNDEFINED = {"score": math.nan, "low": -math.inf, "high": math.inf}


class ScoredRow(dict[str, Any]):
    """A row that also remembers each test row's part in its score, for `difference`."""

    spread: Spread
    per_target: Tensor
    examples = ""  # a fingerprint of the rows that were scored
    fitted: Sequence[Fitted] = ()  # one for each fold

    def after(self, **keys: Any) -> "ScoredRow":
        """Return the same row with these keys first."""
        row = ScoredRow(keys | self)
        vars(row).update(vars(self))
        return row


def encode(row: ScoredRow) -> dict[str, Any]:
    fields = {key: own if _is_json(own) else None for key, own in row.items()}
    if not row.examples:
        return fields
    spread = row.spread
    arrays = {name: getattr(spread, name) for name in _ARRAYS}
    arrays |= {"rows": spread.members.rows, "sets": spread.members.sets, "each": row.per_target}
    file = io.BytesIO()
    np.savez_compressed(file, **{name: own.numpy() for name, own in arrays.items()})
    fields[_KEY] = {
        "format_version": _VERSION,
        "examples": row.examples,
        "bias": spread.bias if _is_json(spread.bias) else 0.0,
        "is_share": spread.is_share,
        "npz": base64.b64encode(file.getvalue()).decode(),
    }
    return fields


def decode(text: str) -> Iterator[ScoredRow]:
    try:
        yield from map(_row_of, json.loads(text))
    except (ValueError, KeyError, TypeError, AttributeError, zipfile.BadZipFile) as error:
        raise ValueError(f"This is not what a sweep's to_json wrote: {error!r}.") from None


def _row_of(fields: dict[str, Any]) -> ScoredRow:
    stored = fields.pop(_KEY, None)
    is_undefined = fields["score"] is None
    for key, null in _UNDEFINED.items():
        if fields[key] is None:
            fields[key] = math.nan if is_undefined else null
    row = ScoredRow(fields)
    if stored is None:  # as the releases before this format wrote it
        return row
    if stored["format_version"] > _VERSION:
        raise RuntimeError("The result was saved by a later torch_aihs. Upgrade to load it.")
    with np.load(io.BytesIO(base64.b64decode(stored["npz"]))) as file:
        arrays = {name: torch.from_numpy(file[name]) for name in file}
    members = Members(arrays["rows"], arrays["sets"])
    influences, shares, groups, draws, parts = (arrays[name] for name in _ARRAYS)
    row.spread = Spread(
        influences, shares, groups, draws, parts, members, stored["bias"], stored["is_share"]
    )
    row.per_target = arrays["each"]
    row.examples = stored["examples"]
    return row


def _is_json(value: Any) -> bool:
    return not isinstance(value, float) or math.isfinite(value)
