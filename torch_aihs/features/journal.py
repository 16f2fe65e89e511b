"""One rank's features on their way into a folder, with a journal by which a later call resumes.

The journal's first line says how they are extracted. Each further line stands for one batch, and is
written after that batch's rows.
"""

import base64
import json
import math
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_aihs.extraction import fingerprints
from torch_aihs.extraction.adapters import Declared
from torch_aihs.extraction.alignment import Shape
from torch_aihs.extraction.identity import adapters_difference
from torch_aihs.features import folder as folders
from torch_aihs.features import manifest
from torch_aihs.features.arrays import ArrayFile, as_array, mapped
from torch_aihs.features.contents import Source
from torch_aihs.features.lock import Claim
from torch_aihs.features.store import require_same_width

JOURNAL = "journal.jsonl"


class _Entry(NamedTuple):
    fingerprint: str  # of the batch
    shape: Shape
    n_rows: int
    checksum: int  # of those rows in every file
    end: int  # of its line, in the journal's bytes


class Journal:
    """`options` are JSON's values, and must be those with which the folder was begun.

    A finished folder has no `claim`.

    Attributes:
        source: How the rows that it already has were extracted.
    """

    def __init__(
        self,
        folder: Path,
        rank: int,
        claim: Claim | None,
        backbone: nn.Module,
        options: dict[str, Any],
    ) -> None:
        self.source: Source | None = None
        self._folder = folder
        self._path = folders.part_of(folder, rank) / JOURNAL
        self._claim = claim
        self._is_finished = claim is None
        self._backbone = backbone
        self._options = options
        self._files: dict[str, ArrayFile] = {}
        self._entries: list[_Entry] = []
        self._n_recalled = 0
        self._is_writing = False
        self._read()

    @property
    def n_batches(self) -> int:
        """That it had at the start."""
        return len(self._entries)

    @property
    def has_features(self) -> bool:
        return bool(self._files)

    def recall(self, fingerprint: Callable[[], str], number: int) -> Shape | None:
        """Return the next batch's shape if its rows are here. Only then is its hash waited for."""
        if self._n_recalled == len(self._entries):
            if self._is_finished:
                raise self.refusal("a loader with fewer batches")
            return None
        entry = self._entries[self._n_recalled]
        if entry.fingerprint != fingerprint():
            raise self.refusal(
                f"other inputs or labels in batch {number}, as happens if a loader augments at "
                "random, has a sampler of its own that shuffles, or has another batch size"
            )
        self._n_recalled += 1
        return entry.shape

    def first_rows(self, name: str, n_rows: int) -> Tensor:
        file = self._files[name]
        values = np.frombuffer(file.read(0, n_rows), file.dtype)
        return torch.from_numpy(values.reshape(-1, *file.row_shape).copy())

    def append(
        self, fingerprint: str, shape: Shape, features: dict[str, Tensor], source: Source
    ) -> None:
        arrays = {name: as_array(x) for name, x in features.items()}
        with folders.writing(self._folder):
            self._require_claim()
            self._start_writing(arrays, source)
            for name, file in self._files.items():
                require_same_width(features[name], file.row_shape[0])
                arrays[name] = _in_dtype(arrays[name], file.dtype)
                file.append(arrays[name])
            real = None if shape.real is None else np.packbits(shape.real.numpy()).tobytes()
            self._write_line(
                batch=fingerprint,
                grid=list(shape.grid),
                views=shape.views,
                real=None if real is None else base64.b64encode(real).decode(),
                rows=len(next(iter(arrays.values()))),
                crc32=_checksum(array.data for array in arrays.values()),
            )

    def finish(self) -> dict[str, Tensor]:
        if self._n_recalled < len(self._entries):
            raise self.refusal("a loader with more batches")
        if self._files and not self._is_finished:
            with folders.writing(self._folder):
                self._require_claim()
                self._resume_writing()
                for file in self._files.values():
                    file.finish()
        return {name: mapped(file.path) for name, file in self._files.items()}

    def refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The folder {str(self._folder)!r} holds features from {cause}. Name another folder, "
            "or delete this one. FeatureSet.open reads a finished one as it is."
        )

    def absence(self, n_ranks: int) -> ValueError:
        """Say why a finished folder has rows for this rank, but no journal of them."""
        if folders.part_of(self._folder, n_ranks).is_dir():
            return self.refusal("a call with a larger number of ranks")
        return self._damaged("is missing or empty, as it is where a FeatureSet was saved")

    def _read(self) -> None:
        # A line that lacks its newline was cut short.
        lines = self._path.read_bytes().split(b"\n")[:-1] if self._path.is_file() else []
        if len(lines) < 2:
            return
        with manifest.understanding(self._path, self._damaged):
            header = json.loads(lines[0])
        manifest.require_stamp(header, self._path)
        with manifest.understanding(self._path, self._damaged):
            source = manifest.decode_source(header["source"])
            files = self._files_for(header["arrays"])
            options = dict(header["options"])
            weights = header["weights"]
            adapters = tuple(header["adapters"]) if "adapters" in header else None
        self._require_same(options, weights, adapters)
        self._entries = self._whole_entries(lines, files.values())
        n_rows = sum(entry.n_rows for entry in self._entries)
        for file in files.values() if self._is_finished else ():
            if not file.is_finished_with(n_rows):
                raise manifest.damaged(file.path, "has a damaged header, or its journal is cut")
        if self._entries:
            self.source = source
            self._files = files

    def _damaged(self, fault: str) -> ValueError:
        return ValueError(
            f"The journal {str(self._path)!r} {fault}, so the rows cannot be matched to batches. "
            "FeatureSet.open reads a finished folder as it is. To extract again, delete the folder."
        )

    def _require_claim(self) -> None:
        assert self._claim is not None
        self._claim.require()

    def _require_same(
        self, options: dict[str, Any], weights: str, adapters: tuple[str, ...] | None
    ) -> None:
        for name, ours in self._options.items():
            theirs = options.get(name)
            # Features that were tested serve a call that asks for no tests.
            if theirs != ours and not (name == "check" and theirs):
                raise self.refusal(f"a call with {theirs!r} as {name}, and not {ours!r}")
        if weights != fingerprints.of_weights(self._backbone):
            raise self.refusal("a backbone with other weights")
        if difference := adapters_difference(Declared(self._backbone).adapters_on(), adapters):
            raise self.refusal(f"a backbone with {difference}")

    def _whole_entries(self, lines: list[bytes], files: Iterable[ArrayFile]) -> list[_Entry]:
        """Up to the first that a power cut, or a later accident, has spoilt."""
        entries = []
        start = 0
        end = len(lines[0]) + 1
        for line in lines[1:]:
            end += len(line) + 1
            entry = _entry_of(line, end)
            rows = (file.read(start, entry.n_rows) for file in files) if entry else ()
            if entry is None or _checksum(rows) != entry.checksum:
                if self._is_finished:
                    raise manifest.damaged(self._path.parent, f"is damaged from row {start} on")
                break
            entries.append(entry)
            start += entry.n_rows
        return entries

    def _files_for(self, arrays: dict[str, Any]) -> dict[str, ArrayFile]:
        return {
            name: ArrayFile(folders.features_file(self._path.parent, at), np.dtype(dtype), (width,))
            for at, (name, (dtype, width)) in enumerate(arrays.items())
        }

    def _start_writing(self, arrays: dict[str, np.ndarray], source: Source) -> None:
        if self._files:
            self._resume_writing()
            return
        kinds = {name: [array.dtype.str, array.shape[1]] for name, array in arrays.items()}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._path.write_bytes(b"")
        self._write_line(
            **manifest.STAMP,
            options=self._options,
            weights=fingerprints.of_weights(self._backbone),
            adapters=Declared(self._backbone).adapters_on(),
            arrays=kinds,
            source=manifest.encode_source(source),
        )
        self._files = self._files_for(kinds)
        for file in self._files.values():
            file.start()
        self._is_writing = True

    def _resume_writing(self) -> None:
        """Drop what follows the last whole batch. Until now, a refusal has changed nothing."""
        if self._is_writing:
            return
        with open(self._path, "r+b") as journal:
            journal.truncate(self._entries[-1].end)
        for file in self._files.values():
            file.start(sum(entry.n_rows for entry in self._entries))
        self._is_writing = True

    def _write_line(self, **fields: Any) -> None:
        with open(self._path, "ab") as journal:
            journal.write(json.dumps(fields).encode() + b"\n")


def _entry_of(line: bytes, end: int) -> _Entry | None:
    try:
        fields = json.loads(line)
        grid = tuple(fields["grid"])
        real = None
        if fields["real"] is not None:
            bits = np.frombuffer(base64.b64decode(fields["real"]), np.uint8)
            real = torch.from_numpy(np.unpackbits(bits, count=math.prod(grid)).astype(bool))
        shape = Shape(grid, fields["views"], real)
        return _Entry(fields["batch"], shape, fields["rows"], fields["crc32"], end)
    except (ValueError, KeyError, TypeError):
        return None


def _checksum(blocks: Iterable[Any]) -> int:
    checksum = 0
    for block in blocks:
        checksum = zlib.crc32(block, checksum)
    return checksum


def _in_dtype(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if not np.can_cast(array.dtype, dtype):
        raise ValueError(
            f"the features are {array.dtype}, after {dtype} in earlier batches. Pass dtype= to "
            "store them all in one."
        )
    return array.astype(dtype, copy=False)
