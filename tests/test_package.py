import ast
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "torch_aihs").rglob("*.py"))


def test_importing_and_fitting_load_no_extra_and_change_no_filter():
    script = """
import sys, warnings, sympy, torch, tqdm.auto  # some torches import sympy late, with its filter
filters = list(warnings.filters)
import torch_aihs, torch_aihs.experiments
x = torch.randn(64, 2)
torch_aihs.LinearProbe(torch.nn.Identity(), 1.0).fit([(x, x.argmax(1))]).predict_proba(x)
torch_aihs.hadamard_transform(x)
assert warnings.filters == filters
print(*{"sklearn", "scipy", "matplotlib", "transformers", "pandas"} & set(sys.modules), end="")
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == ""


def test_only_the_rows_reach_into_a_designs_storage():
    outside = [path for path in SOURCES if path.parent.name != "rows"]
    pattern = re.compile(r"design\.(source|centring|dual)\b")
    assert not [path for path in outside if pattern.search(path.read_text())]


def test_no_module_imports_anothers_private_name():
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_aihs."):
                assert not [alias.name for alias in node.names if alias.name[0] == "_"], path


def test_the_solvers_know_nothing_of_ranks():
    for layer in ("sketches", "objectives", "linalg", "preconditioners", "solvers"):
        paths = (ROOT / "torch_aihs" / layer).glob("*.py")
        assert not [path for path in paths if re.search(r"\.ranks\b", path.read_text())]


def test_the_package_and_the_notebooks_name_no_file_outside_the_checkout():
    for path in [*SOURCES, *(ROOT / "notebooks").glob("*.ipynb")]:
        assert not re.search(r"\.\./(\.\./|shared)", path.read_text()), path


def test_nothing_uses_an_fft():
    assert not [path for path in SOURCES if "fft" in path.read_text()]
