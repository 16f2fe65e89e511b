"""The stored format of a folder's manifest. See docs/saving.md.

Every later release must read what this writes, so each key is spelt out.
"""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

from torch_aihs.extraction.labels import Labels
from torch_aihs.extraction.stored import decode_origin, encode_origin
from torch_aihs.extraction.survey import Findings
from torch_aihs.features.contents import Source
from torch_aihs.inputs.columns import Names

MANIFEST = "manifest.json"

_FORMAT = "torch_aihs features"
_VERSION = 2
STAMP = {"format": _FORMAT, "format_version": _VERSION}


def read(path: Path) -> dict[str, Any]:
    with understanding(path):
        fields = json.loads(path.read_bytes())
    require_stamp(fields, path)
    return fields


def require_stamp(fields: Any, path: Path) -> None:
    if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
        raise ValueError(f"{str(path)!r} is another program's file. Name another folder.")
    with understanding(path):
        is_later = fields["format_version"] > _VERSION
    if is_later:
        raise RuntimeError(
            f"The folder of {str(path)!r} has format version {fields['format_version']}, from a "
            "later torch_aihs. Upgrade to open it."
        )


@contextlib.contextmanager
def understanding(path: Path, refusal: Callable[[str], ValueError] | None = None) -> Iterator[None]:
    refusal = refusal or functools.partial(damaged, path)
    try:
        yield
    except (
        ValueError,
        KeyError,
        IndexError,
        TypeError,
        AttributeError,
        EOFError,
        SyntaxError,
        TokenError,
    ) as error:
        raise refusal(f"is cut or damaged ({error!r})") from None


def damaged(path: Path, fault: str) -> ValueError:
    return ValueError(
        f"{str(path)!r} {fault}. Restore it, or delete the folder's {MANIFEST} and repeat the "
        "extraction, which keeps the rows that are whole. Save a saved set again."
    )


def encode_classes(labels: Labels) -> dict[str, Any]:
    stored = {"names": labels.names, "declared": labels.declared, "unpacked": labels.was_unpacked}
    return stored | optional(columns=labels.columns)


def optional(**fields: Any) -> dict[str, Any]:
    """Return those of the keys that have a value. A reader must do without the others."""
    return {key: value for key, value in fields.items() if value}


def decode_classes(stored: dict[str, Any]) -> tuple[Names, Names, bool, Names]:
    """Return the fields of `Labels` after its values."""
    return stored["names"], stored["declared"], stored["unpacked"], stored.get("columns")


def encode_source(source: Source) -> dict[str, Any]:
    findings = source.findings
    assert findings is not None
    return {
        **encode_origin(source.origin),
        "inputs": findings.inputs,
        "views": findings.views,
        "masked": findings.masked,
        "grids": {layer: list(grid) for layer, grid in findings.grids.items()},
        "warnings": list(source.doubts),
        "drops_examples": source.drops_examples,
        **optional(input_columns=source.input_columns, unordered=not source.is_ordered),
    }


def decode_source(stored: dict[str, Any]) -> Source:
    grids = {layer: tuple(grid) for layer, grid in stored["grids"].items()}
    return Source(
        origin=decode_origin(stored),
        findings=Findings(stored["inputs"], stored["views"], stored["masked"], grids),
        doubts=tuple(stored["warnings"]),
        drops_examples=stored["drops_examples"],
        is_ordered=not stored.get("unordered"),
        input_columns=stored.get("input_columns"),
    )
