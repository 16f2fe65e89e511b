"""Opening and writing a folder of features. Once it has a manifest it is finished, and fixed."""

import contextlib
import dataclasses
import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_aihs.display.files import write_whole
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.extraction.labels import Labels
from torch_aihs.features import manifest
from torch_aihs.features.arrays import ArrayFile, as_array, checksum_of, mapped
from torch_aihs.features.contents import Column, Contents, Notes
from torch_aihs.features.lock import LOCK, Claim, locked
from torch_aihs.features.manifest import MANIFEST

Folder = str | os.PathLike[str]

# Hidden files are drafts, or those of file browsers and notebooks. Version 1's draft was in view.
_OWN_NAME = re.compile(rf"part-\d+|{LOCK}|manifest\.draft|\..*")
_OWN_NAME_IN_PART = re.compile(
    r"((features|labels)-\d+|sample_weight|groups|examples|positions)\.npy|journal\.jsonl|\..*"
)


def as_path(folder: Folder) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, not {type(folder).__name__}.")
    return Path(folder).expanduser()


def part_of(folder: Path, rank: int) -> Path:
    return folder / f"part-{rank}"


def features_file(part: Path, place: int) -> Path:
    """By number, since a layer's name may be anything."""
    return part / f"features-{place}.npy"


def load(folder: Path, ranks: Ranks) -> Contents:
    """The parts are dealt out among the ranks."""
    path = folder / MANIFEST
    if not path.is_file():
        is_begun = part_of(folder, 0).is_dir()
        remedy = "Its writing has not finished. Repeat that call." if is_begun else "Extract first."
        raise FileNotFoundError(f"The folder {str(folder)!r} has no {MANIFEST}. {remedy}")
    fields = manifest.read(path)
    with manifest.understanding(path):
        parts = [_Part(folder, stored) for stored in fields["parts"]]
        names = list(parts[0].features)
        classes = {name: manifest.decode_classes(own) for name, own in fields["classes"].items()}
        source = None if fields["source"] is None else manifest.decode_source(fields["source"])
        headers = dict(fields.get("feature_columns", {}))
        group_names = {int(number): name for number, name in fields.get("group_names", {}).items()}
    own = parts[ranks.rank :: ranks.size]

    def joined(arrays: list[Tensor]) -> Tensor:
        return arrays[0] if len(arrays) == 1 else torch.cat(arrays)

    def read(key: str) -> Tensor | None:
        if all(part.notes[key] is None for part in parts):
            return None
        return joined([part.note(key) for part in own or parts[:1]])

    # A rank that is dealt no part still needs the widths and dtypes.
    shown = own or parts[:1]
    columns = {
        name: Column(
            (tuple(part.mapped(part.features[name]) for part in shown),),
            headers.get(name),
            tuple(part.check_of(part.features[name]) for part in shown),
        )
        for name in names
    }
    labels = {
        name: Labels(joined([part.read(part.labels[name]) for part in shown]), *known)
        for name, known in classes.items()
    }
    notes = Notes(labels, read("sample_weight"), read("groups"), read("examples"), group_names)
    notes = notes._replace(positions=read("positions"))
    notes = identified(notes, folder, ranks, fields.get("numbering"))
    contents = Contents(columns, range(sum(part.n_rows for part in shown)), notes, source)
    return contents if own else contents.at(range(0))


def identified(notes: Notes, folder: Path, ranks: Ranks, numbering: str | None = None) -> Notes:
    """Mark the notes as a finished folder's, so that the sets of one folder know each other."""
    path = (folder / MANIFEST).resolve()
    identity = f"{path} {path.stat().st_mtime_ns}"
    notes = notes._replace(parent=f"{identity} {ranks.rank} of {ranks.size}")
    return notes.with_groups(notes.groups, notes.group_names, numbering or identity)


class _Part:
    def __init__(self, folder: Path, stored: dict[str, Any]) -> None:
        self._folder = folder
        self.n_rows: int = stored["rows"]
        self.features: dict[str, str] = dict(stored["features"])
        self.labels: dict[str, str] = dict(stored["labels"])
        self.notes = {key: stored[key] for key in ("sample_weight", "groups", "examples")}
        self.notes["positions"] = stored.get("positions")
        self._checksums: dict[str, int] = dict(stored.get("checksums", {}))  # version 1 has none

    def note(self, key: str) -> Tensor:
        """Only weights can be missing from some parts, whose rows then count once."""
        if self.notes[key] is None:
            return torch.ones(self.n_rows, dtype=torch.float64, device="cpu")
        return self.read(self.notes[key])

    def read(self, name: str) -> Tensor:
        array = self.mapped(name)
        self.check_of(name)()
        return array

    def check_of(self, name: str) -> "_Check":
        return _Check(self._folder / name, self._checksums.get(name))

    def mapped(self, name: str) -> Tensor:
        if Path(name).anchor or ".." in Path(name).parts:
            raise manifest.damaged(self._folder / MANIFEST, f"points outside its folder, to {name}")
        path = self._folder / name
        if not path.is_file():
            raise manifest.damaged(path, "is missing")
        with manifest.understanding(path):
            array = mapped(path)
        if array.shape[:1] != (self.n_rows,):
            raise manifest.damaged(path, f"has shape {tuple(array.shape)}, not {self.n_rows} rows")
        return array


@dataclasses.dataclass
class _Check:
    """Compares a file with its checksum, the first time that it is called."""

    path: Path
    checksum: int | None

    def __call__(self) -> None:
        # A file that was deleted or moved since it was opened lives on in its mapping.
        if self.checksum is not None and self.path.is_file():
            if checksum_of(self.path) != self.checksum:
                raise manifest.damaged(self.path, "is damaged: its checksum has changed")
            self.checksum = None


@contextlib.contextmanager
def claimed(folder: Path, ranks: Ranks) -> Iterator[Claim | None]:
    """Claim the folder for this writer alone. A finished one needs no claim, and gives None."""
    ranks.require_same(folder=os.fspath(folder))
    claim = None
    with contextlib.ExitStack() as stack:
        with ranks.together():
            if ranks.rank == 0 and not (folder / MANIFEST).exists():
                _require_no_other_files(folder)
                with writing(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    claim = stack.enter_context(locked(folder))
        yield ranks.gather(None if (folder / MANIFEST).exists() else claim)[0]


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write to the folder {str(folder)!r}: {error.strerror or error}. Make room "
            "or mend that, and repeat the call, which keeps what was extracted.",
        ) from error


def finish(claim: Claim, contents: Contents, ranks: Ranks, has_features: bool) -> None:
    """Write this rank's part, but for features that it already has, and then the manifest."""
    folder = claim.folder
    notes = contents.notes
    groups, group_names = notes.named_groups(ranks)
    # The parts of one set still number their groups alike once they are saved apart.
    is_part = groups is not None and notes.numbers is not None and _are_own_ids(notes.groups)
    with ranks.together(), writing(folder):
        claim.require()
        part = _write_part(part_of(folder, ranks.rank), contents, groups, has_features)
    source = contents.source
    fields = {
        **manifest.STAMP,
        "parts": ranks.gather(part),
        "classes": {
            name: manifest.encode_classes(own) for name, own in contents.notes.labels.items()
        },
        "source": None if source is None else manifest.encode_source(source),
        **manifest.optional(
            feature_columns={
                name: own.names for name, own in contents.columns.items() if own.names
            },
            group_names=group_names,
            numbering=is_part and notes.numbering,
        ),
    }
    with ranks.together(), writing(folder):
        claim.require()
        if ranks.rank == 0:
            write_whole(folder / MANIFEST, json.dumps(fields, indent=1))


def _are_own_ids(groups: Any) -> bool:
    """True for integers. Any other groups are numbered afresh in each folder."""
    is_tensor = isinstance(groups, Tensor)
    return not groups.is_floating_point() if is_tensor else groups.dtype.kind in "iu"


def _write_part(
    part: Path, contents: Contents, groups: Tensor | None, has_features: bool
) -> dict[str, Any]:
    part.mkdir(parents=True, exist_ok=True)

    checksums = {}

    def write(path: Path, blocks: Iterable[Tensor]) -> str:
        _write_array(path, blocks)
        name = f"{part.name}/{path.name}"
        checksums[name] = checksum_of(path)
        return name

    notes = contents.notes
    stored: dict[str, Any] = {"rows": len(contents.rows), "features": {}, "labels": {}}
    for place, (name, column) in enumerate(contents.columns.items()):
        blocks = [] if has_features else column.blocks(contents.rows)
        stored["features"][name] = write(features_file(part, place), blocks)
    for place, (name, labels) in enumerate(notes.labels.items()):
        stored["labels"][name] = write(part / f"labels-{place}.npy", [labels.values])
    others = {"sample_weight": notes.weight, "groups": groups, "examples": notes.examples}
    others["positions"] = notes.positions
    for key, values in others.items():
        stored[key] = None if values is None else write(part / f"{key}.npy", [values])
    return stored | {"checksums": checksums}


def _write_array(path: Path, blocks: Iterable[Tensor]) -> None:
    """With no blocks, the file is left alone."""
    file = None
    for block in map(as_array, blocks):
        if file is None:
            file = ArrayFile(path, block.dtype, block.shape[1:])
            file.start()
        file.append(block)
    if file is not None:
        file.finish()


def _require_no_other_files(folder: Path) -> None:
    if not folder.exists():
        return
    if not folder.is_dir():
        raise NotADirectoryError(f"folder names the file {str(folder)!r}. Name a new folder.")
    others = [path for path in folder.iterdir() if not _OWN_NAME.fullmatch(path.name)]
    others += [
        path for path in folder.glob("part-*/*") if not _OWN_NAME_IN_PART.fullmatch(path.name)
    ]
    if others:
        raise FileExistsError(
            f"The folder {str(folder)!r} holds other files, such as {others[0].name!r}. Name a "
            "new or empty folder."
        )
