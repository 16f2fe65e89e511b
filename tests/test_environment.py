"""The set-up behind `make`, on real environments, with pip's installs only recorded."""

import shutil
import subprocess
from pathlib import Path

import pytest

from tools.environment import Environment, requirements

ROOT = Path(__file__).parents[1]
EVERYTHING = ["torch_aihs", "torch"]


@pytest.fixture
def project(tmp_path, monkeypatch):
    root, run = tmp_path / "project", subprocess.run
    (root / "torch_aihs" / "kernels" / "csrc").mkdir(parents=True)
    for name in ("pyproject.toml", "setup.py", "constraints.txt"):
        shutil.copy(ROOT / name, root)

    def without_pip(command, **options):
        return run([*command, *["--without-pip"] * ("venv" in command)], **options)

    monkeypatch.setattr(subprocess, "run", without_pip)  # which would take seconds to unpack
    monkeypatch.delenv("TORCH_INDEX", raising=False)
    assert installs(root) == EVERYTHING
    return root


def installs(root, extra="demo"):
    done = []

    class Recorded(Environment):
        def _run(self, *command):
            name = "torch_aihs" if "--editable" in command else "torch"
            name = "pip" if "ensurepip" in command else name
            done.extend([name] * (name != "pip") + [it for it in command if it.startswith("file:")])
            (record := self._packages / f"{name}-1.dist-info").mkdir(exist_ok=True)
            (record / "INSTALLER").touch()
            if name == "torch_aihs":
                (root / "torch_aihs" / "kernels" / "libcore.so").touch()

    Recorded(root).prepare(extra)
    return done


def test_a_ready_environment_is_left_alone_and_a_second_extra_compiles_nothing(project):
    assert installs(project) == []
    assert installs(project, "dev") == ["torch"]


@pytest.mark.parametrize(
    ("lost", "redone"),
    [
        (".venv/bin/python", EVERYTHING),
        (".venv/bin/activate", EVERYTHING),
        (".venv/pyvenv.cfg", EVERYTHING),
        (".venv/lib/*/site-packages/torch-1.dist-info/INSTALLER", ["torch"]),
        ("torch_aihs/kernels/libcore.so", ["torch_aihs"]),
    ],
)
def test_what_is_lost_is_made_again(project, lost, redone):
    next(project.glob(lost)).unlink()
    assert installs(project) == redone


@pytest.mark.parametrize(
    ("changed", "redone"),
    [("torch_aihs/kernels/csrc/new.h", ["torch_aihs"]), ("constraints.txt", ["torch"])],
)
def test_what_is_out_of_date_is_made_again(project, changed, redone):
    (project / changed).write_text("# changed")
    assert installs(project) == redone


def test_a_moved_checkout_gets_a_new_environment(project):
    assert installs(project.rename(project.with_name("moved"))) == EVERYTHING


def test_an_environment_that_is_only_linked_to_is_never_cleared(project):
    other = (project / ".venv").rename(project.with_name("other"))
    (project / ".venv").symlink_to(other)
    assert installs(project) == EVERYTHING
    assert (other / "demo.installed").exists()


def test_the_size_of_torch_is_announced_unless_its_index_is_given(project, monkeypatch, capsys):
    shutil.rmtree(project / ".venv")
    installs(project)
    assert "TORCH_INDEX" in capsys.readouterr().out
    shutil.rmtree(project / ".venv")
    monkeypatch.setenv("TORCH_INDEX", "file:///cpu")
    assert installs(project) == [*EVERYTHING, "file:///cpu", "torch"]
    assert "TORCH_INDEX" not in capsys.readouterr().out


def test_an_extra_brings_the_extras_that_it_names():
    names = {line.partition(">")[0] for line in requirements(ROOT, "demo")}
    core = {"torch", "numpy", "msgspec", "torchmetrics", "tqdm"}
    assert names == {*core, "scikit-learn", "matplotlib", "charset-normalizer", "clevercsv"}
