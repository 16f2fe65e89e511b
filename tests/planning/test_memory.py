"""A call stays within the memory that the docs give, or is refused at once."""

import math

import pytest
import torch

from tests.pretend import pretending
from torch_aihs import AlphaSearch, AoptIHSLinear, AoptIHSLogistic, lstsq
from torch_aihs.planning import memory

X, LABELS = torch.eye(400, 6), torch.arange(400) % 2
GRID = range(1, 20_001)
TOO_LARGE = {
    "add_outputs.*10,000,000,002 targets": lambda: AoptIHSLinear(6, 2).add_outputs(10**10),
    "20,000 targets": lambda: AoptIHSLinear(6, 20_000).update(X, LABELS),
    "grid of alpha has 20,000": lambda: lstsq(X, X, alpha=AlphaSearch(GRID)),
    "keeps no predictions": lambda: lstsq(X, X, alpha=AlphaSearch(GRID[:999], scoring=torch.dist)),
    "folds has 300": lambda: AoptIHSLogistic(6, 2, alpha=AlphaSearch(folds=300)).fit(X, LABELS),
    "x has 1,000,000 features": lambda: lstsq(torch.zeros(1, 10**6).to_sparse(), X[0, :1]),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_what_cannot_fit_is_refused_by_its_cause(force, message):
    force(memory_bytes=1e7)
    with pytest.raises(ValueError, match=message):
        TOO_LARGE[message]()


def test_a_stream_of_many_targets_buffers_few_rows():
    d, k = 8, 50_000
    with pretending("cuda") as counts:
        AoptIHSLinear(d, k, device="cuda").update(torch.randn(4, d), torch.randn(4, k))
    assert counts.peak < k * (48 * d + 2048)


def test_an_alpha_for_each_target_keeps_no_matrix_for_each():
    x = torch.randn(600, 128) * torch.tensor([1e5] + [1] * 127)
    with pretending("cuda") as counts:
        lstsq(x.to("cuda"), x[:, :100].to("cuda"), alpha=torch.logspace(-1, 1, 100))
    assert counts.peak < 100 * 128**2 * 8 / 3


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "5000\n"}, 5000),
        ("0::/outside/this/container", {"memory.max": "7000"}, 7000),
        ("5:cpu:/\n4:memory:/a", {"memory/a/memory.limit_in_bytes": "9000"}, 9000),
        ("0::/", {"memory.max": "max"}, math.inf),
    ],
)
def test_a_containers_limit_is_the_least_on_its_path(tmp_path, membership, files, expected):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory._container_limit(tmp_path / "cgroup", tmp_path) == expected
