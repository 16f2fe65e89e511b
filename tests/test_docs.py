from pathlib import Path

import pytest

from tests.examples import EXAMPLE, agree, outputs
from torch_aihs.kernels.native import available_backends

ROOT = Path(__file__).parents[1]
# The pages that download a model.
REAL = {ROOT / "README.md": "facebook/dinov2-small", ROOT / "docs/text.md": "distilbert/distilgpt2"}
REAL[ROOT / "docs/dense.md"] = "facebook/dinov2-small"
PAGES = [ROOT / "CONTRIBUTING.md", *sorted(set((ROOT / "docs").glob("*.md")) - set(REAL))]


def assert_shows_what_it_prints(page):
    for example, printed in zip(EXAMPLE.finditer(page.read_text()), outputs(page), strict=True):
        assert agree(example["shown"] or "", printed), f"{example[0]}\nprinted:\n{printed}"


@pytest.fixture(autouse=True)
def _backend_of_the_docs(monkeypatch):
    """The choice between a sketch and all the rows depends on it."""
    if "avx2" in available_backends():
        monkeypatch.setenv("TORCH_AIHS_KERNELS", "avx2")


@pytest.mark.parametrize(
    "page", [it for it in PAGES if EXAMPLE.search(it.read_text())], ids=lambda it: it.stem
)
def test_the_examples_print_what_the_page_shows(page):
    assert_shows_what_it_prints(page)


@pytest.mark.slow
@pytest.mark.parametrize("page", REAL, ids=lambda it: it.stem)
def test_a_page_shows_a_real_models_results(page):
    try:
        pytest.importorskip("transformers").AutoModel.from_pretrained(REAL[page])
    except OSError as error:
        pytest.skip(f"the model could not be downloaded: {error}")
    assert_shows_what_it_prints(page)


@pytest.mark.parametrize(
    ("old", "new", "is_accepted"),
    [
        ("2.0e-06", "9.1e-08", True),
        ("passes 4", "passes 5", True),
        ("0.900", "0.905", True),
        ("2.0e-06", "3.0e-05", False),
        ("passes 4", "passes 8", False),
        ("0.900", "0.850", False),
        ("2,000", "2,001", False),
        ("exact", "sketch", False),
        ("accuracy 0.900", "", False),
    ],
)
def test_only_rounding_may_differ_from_what_is_shown(old, new, is_accepted):
    shown = "error 2.0e-06, passes 4\n'exact' on 2,000 rows, accuracy 0.900"
    assert agree(shown, shown.replace(old, new)) == is_accepted
