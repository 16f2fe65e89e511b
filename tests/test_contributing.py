"""Every command that the manual gives to contributors is run, at its smallest."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.reference import needs_data

ROOT = Path(__file__).parents[1]
# The arguments to run it with, and what it must print. {0} is a scratch folder.
COMMANDS = {
    "make test": ("ARGS='tests/sketches -k Gaussian'", r"\d+ passed"),
    "make sanitize": ("", r"\d+ passed"),
    "make lint": ("", "0 broken"),
    "make docs": ("", "index.html"),
    "make bench": ("ARGS=devices", "power law"),
    "make reproduce": ("ARGS='table1 --replications 2 --rows 4096 --out {0}'", "Saved as"),
    "make notebooks": ("ARGS={0}/paper.ipynb", "Save executed"),
    "python -m tests.borrowed": ("", r"ridge dense passed \d\d\d"),
    "python -m tests.coverage": ("3", r"auroc +\| \d+%"),
    "python -m tests.examples": ("{0}/fitting.md", r"\A\Z"),
    "python -m tests.nist": ("", r"Longley \| 1\d"),
    "python -m tests.simulations": ("1", r"a threshold for 2%"),
    "python -m tests.wild": ("50", r"gram, right: \d+"),
    "python -m tests.wild_logistic": ("5", r"'right'\), 5"),
}


def test_no_command_is_left_out():
    pages = [ROOT / "CONTRIBUTING.md", ROOT / ".ci" / "run"]
    named = re.findall(r"(?:`|^)(make [a-z-]+)", "".join(it.read_text() for it in pages), re.M)
    for page in (*pages, *(ROOT / "docs").glob("*.md")):
        named += re.findall(r"python -m tests\.\w+", page.read_text())
    assert set(named) == {*COMMANDS, "make test-slow", "make environment-dev"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [pytest.param(it, marks=needs_data if "nist" in it else ()) for it in COMMANDS]
)
def test_it_runs(command, tmp_path):
    for name in ("docs/fitting.md", "notebooks/paper.ipynb"):  # which are rewritten in place
        shutil.copy(ROOT / name, tmp_path)
    arguments, printed = COMMANDS[command]
    program, *words = shlex.split(f"{command} {arguments.format(tmp_path)}")
    # An outer make would hand its own ARGS on.
    inherited = {name: it for name, it in os.environ.items() if name not in ("ARGS", "MAKEFLAGS")}
    done = subprocess.run(
        [sys.executable if program == "python" else program, *words],
        cwd=ROOT,
        env=inherited | {"SMALL_RUN": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    assert re.search(printed, done.stdout), done.stdout
