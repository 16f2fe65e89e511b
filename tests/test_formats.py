"""What a release stored must open in every later one. Add to these; never change them."""

import base64
import io
import json
import zlib

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.reference import F64, assert_near
from torch_aihs import AoptIHSLinear, FeatureSet, LinearProbe, Pixels, SweepResult
from torch_aihs.extraction import fingerprints


def test_statistics_version_1():
    # Of x = (0, 1, 2) and y = 2x + 1.
    values = {"n_rows": 3, "weight": 3, "origin": [0.75, 3], "offset": [0.25, 0]}
    values |= {"products": [[2, 4]], "y_squares": [8]}
    state = {name: torch.tensor(value, dtype=F64) for name, value in values.items()}
    head = AoptIHSLinear(1, 1).load_statistics_dict({"format_version": torch.tensor(1), **state})
    assert_near(head.solve()(torch.tensor([[0.0], [10.0]])), [[1], [21]], 1e-6)
    assert_near(head.solve(alpha=2.0).weight, [[1]], 1e-6)


def test_a_probes_state_dict():
    def readout(key, task):
        values = {"head.weight": [[1.0], [-1.0]], "head.bias": [0.0, 0.0], "task_code": [task, 1]}
        values |= {"temperature": [0.5, 0.5], "offset": [0.0, 0.0]}
        return {f"readouts.{key}.{name}": torch.tensor(value) for name, value in values.items()}

    x, logits = torch.ones(1, 1), torch.tensor([[2.0, -2.0]])
    probe = LinearProbe(nn.Identity())
    for task, expected in enumerate([logits.softmax(1), logits.sigmoid()]):
        probe.load_state_dict(readout("output", task))
        assert_near(probe.predict_proba(x), expected, 1e-6)
    nested = nn.Sequential()
    nested.add_module("my_block", nn.Sequential(nn.Identity()))
    probe = LinearProbe(nested, layers="my_block.0")
    probe.load_state_dict(readout("at_my__block_0", 0))
    assert probe.predict(x).tolist() == [0]


def head_of_ones(width, key="output"):
    values = {"head.weight": [[1.0] * width], "head.bias": [0.0], "task_code": [2, 1]}
    values |= {"temperature": [1.0], "offset": [0.0]}
    return {f"readouts.{key}.{name}": torch.tensor(value) for name, value in values.items()}


def test_a_probe_with_no_record_pools_by_dimensions_until_it_is_refitted():
    backbone, x = nn.Conv1d(2, 6, 3), torch.randn(4, 2, 7)
    state = head_of_ones(5) | {f"backbone.{k}": v for k, v in backbone.state_dict().items()}
    probe, again = LinearProbe(backbone, 1.0), LinearProbe(backbone)
    probe.load_state_dict(state)
    again.load_state_dict(probe.state_dict())
    for loaded in (probe, again):
        assert_near(loaded.predict(x), backbone(x).mean(1).sum(1), 1e-6)
    assert probe.fit([(x, x[:, 0, 0])]).head.in_features == 6
    with pytest.raises(RuntimeError, match="saved with None as pool"):
        LinearProbe(backbone, pool="max").load_state_dict(state)


def test_a_probe_with_no_record_finds_a_key_that_could_be_another_layers():
    nested = nn.Sequential()
    nested.add_module("a_", nn.Sequential(nn.Identity()))
    probe = LinearProbe(nested, layers="a_.0")
    probe.load_state_dict(head_of_ones(2, "at_a___0"))
    assert probe.predict(torch.ones(1, 2)).tolist() == [2]


def test_a_probes_record_version_1():
    reading = {"layers": [""], "entry": "", "layouts": {"": [3, 0, 1]}, "axis": 0, "senses": {}}
    reading |= {"transposed": False, "mask_from": None, "tolerance": 2e-4, "tests_padding": True}
    reading |= {"remedy": "masked out", "by_dimensions": False}
    fields = {"format_version": 1, "pool": "max", "fingerprints": {}, "normalize": True}
    fields |= {"loss": "squared", "names": None, "reading": reading}
    record = torch.tensor(list(json.dumps(fields).encode()), dtype=torch.uint8)
    probe = LinearProbe(nn.Identity())
    probe.load_state_dict(head_of_ones(2) | {"record": record})
    assert_near(probe.predict(torch.tensor([[[3.0, 0, 1], [2, 4, 1]]])), [0.6 + 0.8], 1e-6)


def test_a_probes_record_version_2():
    reading = {"layers": [""], "entry": "", "layouts": {"": [3, 0, 2]}, "axis": 0, "senses": {}}
    reading |= {"transposed": False, "mask_from": None, "tolerance": 2e-4, "tests_padding": True}
    reading |= {"remedy": "masked out", "by_dimensions": False, "request": [""], "embeddings": None}
    reading |= {"signature": "input: torch.float32 3; Tensor", "has_views": False, "flattened": []}
    reading |= {"has_row_each": True, "uses_layer_masks": True, "pool_argument": None}
    reading |= {"skip_first": 1, "skip_ids": [], "stops_early": False}
    fields = {"format_version": 2, "pool": None, "fingerprints": {}, "normalize": False}
    fields |= {"loss": "squared", "names": None, "declared": None, "reading": reading}
    fields |= {"columns": {"": [""]}, "weights": None, "chose_layers": True}
    report = {"converged": True, "iterations": 1, "error": [1e-7], "remainder": "exact", "rank": 2}
    report |= {"sketch_size": 9, "alpha": 0.5, "passes": 1, "rows": 9, "notes": [], "route": "gram"}
    score = {"metric": "r2", "score": 0.8, "interval": [0.7, 0.9], "chance": 0, "rows": 9}
    fields |= {"has_backbone": False, "reports": {"": report}, "scores": {"": score}}
    record = torch.tensor(list(json.dumps(fields).encode()), dtype=torch.uint8)
    probe = LinearProbe(nn.Identity())
    probe.load_state_dict(head_of_ones(2) | {"record": record})
    assert_near(probe.predict(torch.tensor([[[90.0, 90], [1, 2], [3, 4]]])), [2 + 3], 1e-6)
    assert (probe.head.report.alpha, probe.scores[""]["high"]) == (0.5, 0.9)


def test_a_probes_record_version_3():
    reading = {"layers": [], "entry": "", "layouts": {}, "axis": 0, "senses": {}}
    reading |= {"transposed": False, "mask_from": None, "tolerance": 2e-4, "tests_padding": True}
    reading |= {"remedy": "masked out", "by_dimensions": False}
    fields = {"format_version": 3, "pool": None, "fingerprints": {}, "normalize": False}
    fields |= {"loss": "squared", "names": None, "reading": reading, "columns": {"": [""]}}
    fields |= {"chose_layers": False, "target_columns": None, "input_columns": ["a", "b"]}
    fields |= {"feature_columns": {"": ["a", "b"]}}
    values = {"head.weight": [[1.0, 0], [0, 1]], "head.bias": [0.0, 0], "task_code": [0, 1]}
    values |= {"temperature": [1.0, 2], "offset": [0.0, 1], "mixing": [[1.0, 2], [0, 4]]}
    state = {f"readouts.output.{name}": torch.tensor(value) for name, value in values.items()}
    record = torch.tensor(list(json.dumps(fields).encode()), dtype=torch.uint8)
    probe = LinearProbe(nn.Identity())
    probe.load_state_dict(state | {"record": record})
    assert_near(probe(pd.DataFrame({"b": [10.0], "a": [1.0]})), [[1, 22]], 1e-6)


def loaded_with(fields, backbone, key="output", **options):
    fields = {"pool": None, "fingerprints": {}, "normalize": False, "has_backbone": False} | fields
    fields |= {"loss": "squared", "names": None}
    fields["reading"] |= {"entry": "", "axis": 0, "senses": {}, "transposed": False}
    fields["reading"] |= {"mask_from": None, "tolerance": 2e-4, "tests_padding": True}
    fields["reading"] |= {"remedy": "masked out", "by_dimensions": False}
    record = torch.tensor(list(json.dumps(fields).encode()), dtype=torch.uint8)
    probe = LinearProbe(backbone, **options)
    probe.load_state_dict(head_of_ones(2, key) | {"record": record})
    return probe


def test_a_record_before_version_4_keeps_its_logits_and_its_embeddings():
    backbone, x = nn.Sequential(nn.Tanh()), torch.randn(3, 2)
    backbone.add_module("classifier", nn.Linear(2, 2))
    for layer, key, expected in [("", "output", backbone(x)), ("embeddings", "at_embeddings", x)]:
        reading = {"layers": [layer], "layouts": {}, "embeddings": "0", "request": [layer]}
        probe = loaded_with({"format_version": 3, "reading": reading}, backbone, key, layers=layer)
        assert_near(probe.predict(x), expected.sum(1), 1e-6)


def test_a_probes_record_version_4():
    site = {"module": "1", "is_input": True, "head": [1, 2], "layout": [3, 0, 2]}
    reading = {"sites": {"1/head1of2": site}, "request": [{"input": "1", "heads": 2}]}
    reading |= {"signature": "0: torch.int64 2; Tensor", "ignored": [], "batch_size": None}
    reading |= {"fillers": [0, [], None], "vocabulary": None, "lengths_axis": None}
    fields = {"format_version": 4, "reading": reading, "chose_layers": False}
    fields |= {
        "weights": "9477c96ecee69082",
        "checksum": "e34015e3f318218a",
        "adapters": [],
        "body": None,
    }
    table = nn.Embedding.from_pretrained(torch.arange(12.0).view(3, 4))
    probe = loaded_with(fields, nn.Sequential(table, nn.Tanh()), "at_1/head1of2")
    assert probe.predict(torch.tensor([[1, 2, 0]])).tolist() == [8 + 9]


def test_a_dense_probes_record_version_4():
    site = {"module": "", "is_input": False, "head": None, "layout": [4, 0, 1]}
    reading = {"sites": {"": site}, "request": [""], "patches": [None, 0]}
    pixels = {"per_image": 8, "ignore": 0.0, "seed": 1, "patch": None, "leading": None}
    fields = {"format_version": 4, "reading": reading, "pool": "pixels", "pixels": pixels}
    probe = loaded_with(fields, nn.AvgPool2d(2))
    assert probe.pool == Pixels(8, ignore=0, seed=1)
    image = torch.tensor([0.0, 0, 2, 2]).expand(1, 2, 2, 4)
    assert_near(probe.predict(image), [[[0, 1, 3, 4]] * 2], 1e-6)


def test_statistics_version_1_with_the_squares_of_the_weights():
    values = {"n_rows": 3, "weight": 3, "origin": [1, 3], "offset": [0, 0], "weight_squares": 4.5}
    values |= {"products": [[2, 4]], "y_squares": [8]}
    state = {name: torch.tensor(value, dtype=F64) for name, value in values.items()}
    head = AoptIHSLinear(1, 1).load_statistics_dict({"format_version": torch.tensor(1), **state})
    assert head.forget(0.5).statistics_dict()["weight_squares"] == 4.5 / 4


def test_a_folder_of_features_version_1(tmp_path):
    (tmp_path / "part-0").mkdir()
    np.save(tmp_path / "part-0/features-0.npy", np.float16([[1, 2], [3, 4]]))
    np.save(tmp_path / "part-0/labels-0.npy", [1, 0])
    np.save(tmp_path / "part-0/groups.npy", [7, 7])
    part = {"rows": 2, "features": {"": "part-0/features-0.npy"}, "sample_weight": None}
    part |= {
        "labels": {"y": "part-0/labels-0.npy"},
        "groups": "part-0/groups.npy",
        "examples": None,
    }
    reading = {"layers": [""], "entry": "", "layouts": {"": [3, 0, 2]}, "axis": 0, "senses": {}}
    reading |= {"transposed": False, "mask_from": None, "tolerance": 2e-4, "tests_padding": True}
    reading |= {"remedy": "masked out", "by_dimensions": False, "request": [""], "embeddings": None}
    reading |= {"signature": "input: torch.float32 3; Tensor", "has_views": False, "flattened": []}
    reading |= {"has_row_each": True, "uses_layer_masks": True, "pool_argument": None}
    reading |= {"skip_first": 0, "skip_ids": [], "stops_early": False}
    source = {"pool": "max", "fingerprints": {}, "normalize": False, "columns": {"": [""]}}
    source |= {"weights": "e3b0c44298fc1c14", "reading": reading, "inputs": "float32 (2, 5, 2)"}
    source |= {"views": 0, "masked": False, "grids": {"": [5]}, "warnings": []}
    source |= {"drops_examples": False}
    fields = {"format": "torch_aihs features", "format_version": 1, "parts": [part]}
    fields |= {"classes": {"y": {"names": ["cat", "dog"], "declared": None, "unpacked": False}}}
    (tmp_path / "manifest.json").write_text(json.dumps(fields | {"source": source}))

    opened = FeatureSet.open(tmp_path)
    assert opened.features[""].tolist() == [[1, 2], [3, 4]]
    assert (opened.labels["y"].tolist(), opened.groups.tolist()) == ([1, 0], [7, 7])
    assert opened.class_names["y"] == ["cat", "dog"]
    probe = LinearProbe(nn.Identity(), 1.0, loss="logistic").fit(opened)
    assert probe.features(torch.tensor([[[1.0, 5], [2, 0]]])).tolist() == [[2, 5]]


def test_a_folder_of_features_version_2(tmp_path):
    (tmp_path / "part-0").mkdir()
    name = "part-0/features-0.npy"
    np.save(tmp_path / name, np.float32([[1, 2], [3, 4]]))
    part = {"rows": 2, "features": {"": name}, "labels": {}, "sample_weight": None}
    part |= {"groups": None, "examples": None}
    part |= {"checksums": {name: zlib.crc32((tmp_path / name).read_bytes())}}
    fields = {"format": "torch_aihs features", "format_version": 2, "parts": [part]}
    (tmp_path / "manifest.json").write_text(json.dumps(fields | {"classes": {}, "source": None}))
    assert FeatureSet.open(tmp_path).features[""].tolist() == [[1, 2], [3, 4]]


def test_a_sweeps_json_version_1():
    """Three of four test rows were right."""
    arrays = {"influences": [0.25, 0.25, -0.75, 0.25], "shares": [0.25] * 4, "each": 0.75}
    arrays |= {"groups": [0, 1, 2, 3], "rows": [0, 1, 2, 3], "sets": [0] * 4}
    np.savez(file := io.BytesIO(), **arrays, draws=[0.75], parts=[0.75])
    spread = {"format_version": 1, "examples": "d1e786bbc6de882a", "bias": 0.0, "is_share": True}
    spread["npz"] = base64.b64encode(file.getvalue()).decode()
    row = {"layer": "", "metric": "accuracy", "score": 0.75, "low": 0.08, "high": None}
    result = SweepResult.from_json(json.dumps([row | {"spread": spread}] * 2 + [row]))
    assert result.rows == [row | {"high": torch.inf}] * 3
    assert result.per_target(0) == 0.75
    gap = result.difference(0, 1)
    assert gap["low"] < gap["difference"] == 0 < gap["high"]


def test_the_fingerprint_of_weights_that_folders_and_records_hold():
    layer = nn.Linear(3, 2)
    layer.load_state_dict({"weight": torch.arange(6.0).view(2, 3) / 7, "bias": torch.ones(2)})
    assert fingerprints.of_sampled_weights(layer) == "848a27b5feede78f"
