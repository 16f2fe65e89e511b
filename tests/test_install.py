"""Installing outside the checkout, as a user would."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
ALONE = ["--no-deps", "--no-build-isolation"]
FIT = """
import torch, torch_aihs
x = torch.randn(500, 4)
head = torch_aihs.AoptIHSLinear(4, 1).fit(x, x.sum(1))
assert (head.weight - 1).abs().max() < 1e-5
print(torch_aihs.__file__, torch_aihs.kernels.backend())
"""


def backend_after_installing(source, folder, **variables):
    site = folder / "site"
    command = [*PIP, "install", *ALONE, "--no-cache-dir", "--target", site, source]
    subprocess.run(command, env=os.environ | variables, check=True)
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    path, backend = subprocess.check_output([sys.executable, "-c", FIT], **options).split()
    assert Path(path).is_relative_to(site)
    assert (site / "torch_aihs" / "py.typed").exists()
    return backend


needs_git = pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")


@needs_git
def test_without_a_compiler_torch_serves(tmp_path):
    source = f"git+{ROOT.as_uri()}"
    assert backend_after_installing(source, tmp_path, CC="/absent", CXX="/absent") == "torch"


@needs_git
@pytest.mark.slow
@pytest.mark.parametrize("through_a_wheel", [False, True])
def test_an_install_has_the_compiled_kernels(tmp_path, through_a_wheel):
    source = f"git+{ROOT.as_uri()}"
    if through_a_wheel:
        subprocess.run([*PIP, "wheel", *ALONE, "--wheel-dir", tmp_path, source], check=True)
        (source,) = tmp_path.glob("*.whl")
    assert backend_after_installing(source, tmp_path) != "torch"
