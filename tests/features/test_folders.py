import errno
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.features.helpers import Model, extractor_of, loader_of, means, rows_seen, texts
from tests.reference import assert_near
from torch_aihs import FeatureSet
from torch_aihs.features.arrays import ArrayFile

# Those of the tests of the plan, the padding and the stored rows.
EXTRA_ROWS = 20


@pytest.fixture
def model():
    return Model()


@pytest.fixture
def examples(model):
    return texts(320)


def until(loader, number):
    yield from loader[:number]
    raise KeyboardInterrupt


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def test_a_folder_opens_without_the_package(model, examples, tmp_path):
    extractor_of(model, "all", dtype=torch.float16).extract(loader_of(examples), tmp_path)
    (part,) = json.loads((tmp_path / "manifest.json").read_text())["parts"]
    x = np.load(tmp_path / part["features"]["h.1"], mmap_mode="r", allow_pickle=False)
    assert x.dtype == np.float16
    assert_near(torch.tensor(x).float(), means(model, examples, 1), 1e-3)
    assert np.load(tmp_path / part["labels"]["y"]).tolist() == [text[0] % 3 for text in examples]


@pytest.mark.parametrize("pool", ["mean", "tokens"])
def test_the_same_call_runs_only_what_is_missing(model, examples, tmp_path, pool):
    loader = loader_of(examples, labels=pool == "mean")
    extractor = extractor_of(model, [0, 1], pool)
    whole = extractor.extract(loader)
    with pytest.raises(KeyboardInterrupt):
        extractor.extract(until(loader, 15), tmp_path)
    with pytest.raises(FileNotFoundError, match="has not finished"):
        FeatureSet.open(tmp_path)
    resumed, seen = rows_seen(model, lambda: extractor.extract(loader, tmp_path))
    assert 80 <= seen <= 80 + EXTRA_ROWS
    again, seen = rows_seen(model, lambda: extractor.extract(loader, tmp_path))
    assert seen <= 7
    for found in (resumed, again, FeatureSet.open(tmp_path)):
        torch.testing.assert_close(dict(found.features), dict(whole.features), atol=0, rtol=0)
        torch.testing.assert_close(dict(found.labels), dict(whole.labels))


KILLED = """
import os, signal, sys, torch
from tests.features.helpers import *
from torch_aihs.features.arrays import ArrayFile

append, calls = ArrayFile.append, []

def dying(self, rows):
    calls.append(None)
    if len(calls) == 3 * 15 + 2:
        append(self, rows[:5])
        print("half written", flush=True)
        sys.stdin.read()
    append(self, rows)

ArrayFile.append = dying
torch.manual_seed(int(sys.argv[2]))
extractor_of(Model(), "all").extract(loader_of(texts(320)), sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs SIGKILL")
def test_a_second_writer_waits_and_a_killed_one_is_resumed(model, examples, tmp_path):
    extractor, loader = extractor_of(model, "all"), loader_of(examples)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", KILLED, str(tmp_path), str(torch.initial_seed())]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as writer:
        try:
            assert writer.stdout.readline() == "half written\n"
            with pytest.raises(RuntimeError, match="Another writer"):
                extractor.extract(loader, tmp_path)
        finally:
            writer.kill()
    assert writer.returncode == -signal.SIGKILL
    found, seen = rows_seen(model, lambda: extractor.extract(loader, tmp_path))
    assert 80 <= seen <= 80 + EXTRA_ROWS
    for at in range(3):
        assert_near(found.features[f"h.{at}"], means(model, examples, at), 1e-5)


def test_a_second_writer_in_the_same_process_is_refused(tmp_path):
    def loader():
        yield torch.randn(4, 2)
        extractor_of(nn.Identity()).extract([torch.randn(4, 2)], tmp_path)

    with pytest.raises(RuntimeError, match="Another writer"):
        extractor_of(nn.Identity()).extract(loader(), tmp_path)


def change(what, model, loader, options):
    if what == "one weight":
        model.words.weight.data[0, 3] += 1e-6
    elif what == "a setting":
        model.scale = 1.01
    elif what == "one token":
        loader[5]["input_ids"][2, 0] = loader[5]["input_ids"][2, 0] % 29 + 1
    elif what == "one label":
        loader[5]["labels"][2] += 1
    elif what == "fewer batches":
        del loader[6:]
    else:
        options |= what


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize(
    ("what", "words"),
    [
        ("one weight", "other weights"),
        ("a setting", "other values"),
        ("one token", "batch 5"),
        ("one label", "batch 5"),
        ("fewer batches", "more batches"),
        ({"layers": [1]}, "as layers"),
        ({"pool": "last"}, "as pool"),
        ({"skip_first": 1}, "as skip_first"),
        ({"normalize": True}, "as normalize"),
        ({"dtype": torch.float16}, "as dtype"),
    ],
)
def test_a_stale_folder_is_refused_and_left_whole(model, tmp_path, what, words, finished):
    loader, options = loader_of(texts(80), 8), {"layers": [0]}
    try:
        extractor_of(model, **options).extract(loader if finished else until(loader, 8), tmp_path)
    except KeyboardInterrupt:
        assert not finished
    before = snapshot(tmp_path)
    change(what, model, loader, options)
    with pytest.raises(ValueError, match=words):
        extractor_of(model, **options).extract(loader, tmp_path)
    assert snapshot(tmp_path) == before


def test_a_shuffled_or_longer_loader_and_another_function_are_refused(tmp_path):
    data, extractor = TensorDataset(torch.randn(40, 3, 2)), extractor_of(nn.Linear(2, 2))
    extractor.extract(list(DataLoader(data, 8, shuffle=True)), tmp_path / "shuffled")
    with pytest.raises(ValueError, match="shuffles"):
        extractor.extract(list(DataLoader(data, 8, shuffle=True)), tmp_path / "shuffled")
    loader = list(DataLoader(data, 8))
    extractor.extract(loader[:3], tmp_path / "short")
    with pytest.raises(ValueError, match="fewer batches"):
        extractor.extract(loader, tmp_path / "short")
    extractor_of(nn.Identity(), pool=lambda x: x[:, 0]).extract(loader, tmp_path / "pooled")
    with pytest.raises(ValueError, match="another function"):
        extractor_of(nn.Identity(), pool=lambda x: x[:, 1]).extract(loader, tmp_path / "pooled")


@pytest.mark.parametrize("harm", ["cut", "emptied", "missing"])
def test_a_damaged_file_is_named_and_can_be_mended(model, examples, tmp_path, harm):
    extractor, loader = extractor_of(model, "all"), loader_of(examples)
    extractor.extract(loader, tmp_path)
    path = tmp_path / "part-0/features-1.npy"
    kept = path.read_bytes()[: {"cut": -100, "emptied": 0, "missing": 0}[harm]]
    path.unlink()
    if harm != "missing":
        path.write_bytes(kept)
    for call in (lambda: FeatureSet.open(tmp_path), lambda: extractor.extract(loader, tmp_path)):
        with pytest.raises(ValueError, match=r"features-1.npy' is .*delete the folder's manifest"):
            call()
    (tmp_path / "manifest.json").unlink()
    found, seen = rows_seen(model, lambda: extractor.extract(loader, tmp_path))
    assert seen <= (16 if harm == "cut" else 340) + EXTRA_ROWS
    assert_near(found.features["h.1"], means(model, examples, 1), 1e-5)


def test_a_changed_byte_is_noticed(model, examples, tmp_path):
    extractor_of(model).extract(loader_of(examples), tmp_path)
    np.load(tmp_path / "part-0/features-0.npy", mmap_mode="r+")[100, 2] += 1
    with pytest.raises(ValueError, match="damaged from row 96"):
        extractor_of(model).extract(loader_of(examples), tmp_path)


def test_a_full_disk_loses_nothing(model, examples, tmp_path, monkeypatch):
    extractor, loader, append = extractor_of(model), loader_of(examples), ArrayFile.append

    def limited(self, rows):
        if self.path.stat().st_size > 240 * 32:
            append(self, rows[:1])
            raise OSError(errno.ENOSPC, "No space left on device")
        append(self, rows)

    with monkeypatch.context() as patch:
        patch.setattr(ArrayFile, "append", limited)
        with pytest.raises(OSError, match=r"No space left.*Make room") as full:
            extractor.extract(loader, tmp_path)
    assert full.value.errno == errno.ENOSPC
    found, seen = rows_seen(model, lambda: extractor.extract(loader, tmp_path))
    assert seen <= 80 + EXTRA_ROWS
    assert_near(found.features[""], means(model, examples, 2), 1e-5)


def test_a_later_format_is_refused(tmp_path):
    extractor, loader = extractor_of(nn.Identity()), [torch.randn(4, 2)]
    extractor.extract(loader, tmp_path)
    path = tmp_path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 3}))
    for call in (lambda: FeatureSet.open(tmp_path), lambda: extractor.extract(loader, tmp_path)):
        with pytest.raises(RuntimeError, match=r"version 3.*Upgrade"):
            call()


@pytest.mark.parametrize("name", ["thesis.tex", "part-0/notes.txt", "manifest.json"])
def test_a_folder_of_other_files_is_left_alone(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises((FileExistsError, ValueError), match=r"other files|another program"):
        extractor_of(nn.Identity()).extract([torch.randn(4, 2)], tmp_path)
    assert snapshot(tmp_path) == {tmp_path / name: b"{}"}


def test_bfloat16_features_are_stored_exactly(tmp_path):
    x = torch.randn(6, 3).bfloat16()
    for _ in range(2):
        assert torch.equal(
            extractor_of(nn.Identity()).extract([x], tmp_path).features[""], x.float()
        )


def test_a_shuffling_loader_resumes(model, tmp_path):
    ids = torch.randint(1, 30, (100, 5))
    stops = [60]

    class Examples(TensorDataset):
        def __getitem__(self, index):
            if index in stops:
                raise KeyboardInterrupt
            return super().__getitem__(index)

    loader = DataLoader(Examples(ids), 10, shuffle=True)
    with pytest.raises(KeyboardInterrupt):
        extractor_of(model).extract(loader, tmp_path)
    stops.clear()
    found, n_rows = rows_seen(model, lambda: extractor_of(model).extract(loader, tmp_path))
    assert n_rows < 40 + EXTRA_ROWS
    assert_near(found.features[""], means(model, ids, 2), 1e-5)


@pytest.mark.parametrize("name", ["features-0", "labels-0", "groups", "sample_weight"])
@pytest.mark.parametrize("place", [12, 23, 60, 140, -1])
def test_any_changed_byte_is_named_when_its_rows_are_read(tmp_path, name, place):
    batches = [{"x": torch.randn(20, 3), "y": torch.arange(20) % 2}]
    batches[0] |= {"groups": torch.arange(20) // 2, "sample_weight": torch.rand(20)}
    extractor = extractor_of(nn.Identity())
    extractor.extract(batches, tmp_path)
    path = tmp_path / f"part-0/{name}.npy"
    damaged = bytearray(path.read_bytes())
    damaged[place] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match=rf"{name}.*delete the folder's manifest.json"):
        FeatureSet.open(tmp_path)[[3, 1]].features[""]
    (tmp_path / "manifest.json").unlink()
    extractor.extract(batches, tmp_path)
    assert torch.equal(FeatureSet.open(tmp_path).features[""], batches[0]["x"])


@pytest.mark.parametrize("harm", ["missing", "first line", "last line"])
def test_a_damaged_journal_is_not_blamed_on_the_loader(tmp_path, harm):
    extractor, batches = extractor_of(nn.Identity()), list(torch.randn(3, 4, 2))
    extractor.extract(batches, tmp_path)
    path = tmp_path / "part-0/journal.jsonl"
    lines = path.read_bytes().splitlines(keepends=True)
    path.unlink()
    if harm != "missing":
        path.write_bytes(b"".join([b"?", *lines] if harm == "first line" else lines[:-1]))
    with pytest.raises(ValueError, match="journal"):
        extractor.extract(batches, tmp_path)
    assert len(FeatureSet.open(tmp_path).features[""]) == 12


@pytest.mark.skipif(sys.platform != "linux", reason="it counts /proc's handles, and mocks fcntl")
def test_with_no_locks_a_writer_stops_once_another_has_signed_and_holds_no_file(
    monkeypatch, tmp_path
):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def overtaken():
        yield from batches[:2]
        (tmp_path / ".writer").write_text("another")
        yield from batches[2:]

    monkeypatch.setattr("fcntl.lockf", refuse)
    batches = list(torch.randn(4, 5, 3, 2))
    extractor = extractor_of(nn.Sequential(*(nn.Tanh() for _ in range(20))), "all")
    with pytest.raises(RuntimeError, match="Another writer"):
        extractor.extract(overtaken(), tmp_path)
    before = len(list(Path("/proc/self/fd").iterdir()))
    sets = extractor.extract(batches, tmp_path), FeatureSet.open(tmp_path)
    assert len(list(Path("/proc/self/fd").iterdir())) <= before
    assert_near(sets[1].features["0"], torch.cat(batches).tanh().mean(1), 1e-6)
