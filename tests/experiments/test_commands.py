import csv
import gzip
import re

import numpy as np
import pytest

from tests.pretend import pretending
from tests.reference import DATA, assert_near, exact, needs_data
from torch_aihs import hadamard_transform
from torch_aihs.__main__ import main
from torch_aihs.experiments import check, images
from torch_aihs.experiments.paper.food import read_foods
from torch_aihs.experiments.paper.study import EXHIBITS
from torch_aihs.kernels import backend


@pytest.mark.parametrize("n", [6000, pytest.param(None, marks=pytest.mark.slow)])
def test_the_demo_falls_back_to_the_digits_and_says_so(monkeypatch, tmp_path, capsys, device, n):
    if n:
        monkeypatch.setattr(images, "_DISTORTED_COUNTS", (n, 400))
    monkeypatch.setattr(images, "_DEBIAN_FOLDER", tmp_path / "absent")
    main(["demo", "--device", device])
    text = capsys.readouterr().out
    assert "distorted copies of scikit-learn's 1,797 handwritten digits" in text
    if not n and device == "cpu" and backend() != "torch":
        assert "All the rows were cheaper" not in text
    assert "remainder 'sketch'" in text
    squared, logistic = map(float, re.findall(r"accuracy: ([\d.]+)%", text))
    assert min(squared, logistic) > 85
    assert "AoptIHSLogistic" in text
    assert float(re.search(r"\| AoptIHSLinear .*\| (\S+) +\|\n", text)[1]) < 3e-5


@pytest.mark.parametrize("kind", ["cpu", "cuda", "mps"])
def test_check_names_the_backend_and_fails_on_a_wrong_answer(monkeypatch, capsys, kind):
    monkeypatch.setattr(check, "_SHAPES", [(3000, 40, 3)])
    for name in ("_ON_CUDA", "_ELSEWHERE"):
        monkeypatch.setattr(check, name, check.Sizes(900, 16, (2, 3, 40), 4))
    monkeypatch.setattr(check, "_SETTLE_SECONDS", 0)
    monkeypatch.setattr(check, "_ROUNDS", 1)
    with pretending("cuda" if kind == "cpu" else kind):
        main(["check", "--device", kind])
        assert re.search(
            r"backend: \w+, because .*3,000 × 40 × 3.*auto.*L-BFGS.*a copy.*passed",
            capsys.readouterr().out,
            re.S,
        )
        monkeypatch.setattr(check, "hadamard_transform", lambda x: 1.001 * hadamard_transform(x))
        with pytest.raises(SystemExit, match="1"):
            main(["check", "--device", kind])
    assert "FAILED" in capsys.readouterr().out


def test_idx_files_are_read_packed_or_not_and_a_cut_one_is_named(tmp_path, capsys):
    for split, n in (("train", 3), ("t10k", 2)):
        pixels = bytes([0, 0, 8, 3]) + np.array([n, 2, 2], ">u4").tobytes() + bytes([255] * 4 * n)
        labels = bytes([0, 0, 8, 1]) + np.array([n], ">u4").tobytes() + bytes(range(n))
        (tmp_path / f"{split}-images-idx3-ubyte.gz").write_bytes(gzip.compress(pixels))
        (tmp_path / f"{split}-labels-idx1-ubyte").write_bytes(labels)
    data = images.load_images(tmp_path)
    assert (data.pixels.shape, data.pixels.min(), data.n_train) == ((5, 1, 2, 2), 1, 3)
    assert data.labels.tolist() == [0, 1, 2, 0, 1]
    (tmp_path / "t10k-labels-idx1-ubyte").write_bytes(labels[:-1])
    with pytest.raises(SystemExit):
        main(["demo", "--data", str(tmp_path)])
    assert "t10k-labels-idx1-ubyte is not a whole IDX file" in capsys.readouterr().err


@pytest.mark.slow
def test_reproduce_makes_every_exhibit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["reproduce", "--replications", "1", "--rows", "8192"])
    assert "diabetes" in capsys.readouterr().out
    made = {path.name for path in (tmp_path / "results").iterdir()}
    assert made == {f"{name}.{kind}" for name in EXHIBITS for kind in ("csv", "png")}
    with open(tmp_path / "results" / "table2.csv", encoding="utf-8") as file:
        cells = {(row["d"], row["method"], row["data"]): row for row in csv.DictReader(file)}
    cell = cells["50", "IHS", "normal"]
    assert float(cell["steps"]) == pytest.approx(float(cell["paper's steps"]), rel=0.15)


@needs_data
def test_the_food_table_gives_the_known_energies():
    x, y = read_foods(DATA / "fndds_2019_2020.csv")
    assert_near(exact(x, y, fit_intercept=True)[0], [4.19561, 8.80630, 3.88984, 6.89835], 1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spreadsheets_export_of_the_food_table_is_read(tmp_path, encoding):
    header = "Crème per 100 g, 2019\r\n"
    header += "Energy (kcal);Protein (g);Carbohydrate (g);Total Fat (g);Fatty acids;Alcohol (g)\r\n"
    (path := tmp_path / "foods.csv").write_text(header + "52;3,5;4;2;9;0\r\n;;;;;\r\n", encoding)
    assert [part.tolist() for part in read_foods(path)] == [[[3.5, 2, 4, 0]], [52]]
    path.write_text(header + "52;;4;2;9;0", encoding)
    with pytest.raises(ValueError, match="Line 3"):
        read_foods(path)
    for text, cause in ((header, "no foods"), (header.replace(";", "|"), "semicolons or tabs")):
        path.write_text(text, encoding)
        with pytest.raises(ValueError, match=cause):
            read_foods(path)
