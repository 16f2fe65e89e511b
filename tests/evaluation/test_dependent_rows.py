"""The search notices rows that are not independent, and is silent on those that are."""

import numpy as np
import pytest
import torch
from torch import nn

from torch_aihs import AlphaSearch, AoptIHSLinear, AoptIHSLogistic, FeatureSet, LinearProbe, lstsq
from torch_aihs.evaluation.neighbours import memory_of
from torch_aihs.inputs.data import Data

both_heads = pytest.mark.parametrize("head", [AoptIHSLinear, AoptIHSLogistic])


def series(n, d, memory=0.95):
    rows = torch.randn(n, d)
    for step in range(1, n):
        rows[step] = memory * rows[step - 1] + (1 - memory**2) ** 0.5 * rows[step]
    return rows


def pairs(n, d=200):
    """Two neighbouring rows for each subject, with opposite labels."""
    labels = torch.arange(n) % 2
    subjects = torch.randn(n // 2, d).repeat_interleave(2, 0)
    return subjects + 0.3 * torch.randn(n, d) + 0.02 * labels[:, None], labels


@pytest.mark.parametrize("n", [600, 5000])
def test_a_series_is_held_out_in_blocks(n):
    def regrets():
        x = series(n + 3000, 80, memory=1 - 30 / n)
        y = x @ torch.randn(80, 6) / 9 + series(n + 3000, 6, memory=1 - 30 / n)

        def test_error(alpha, groups=None):
            head = AoptIHSLinear(80, 6, alpha=alpha).fit(x[:n], y[:n], groups=groups)
            assert ("not independent" in str(head.report)) == (alpha == "auto")
            return float((head(x[n:]) - y[n:]).square().mean().detach())

        least = min(map(test_error, np.logspace(0, 5, 11)))
        return test_error("auto") / least, test_error(AlphaSearch(), torch.arange(n)) / least

    in_blocks, by_rows = np.mean([regrets() for _ in range(4)], 0)
    assert in_blocks < 1.1
    assert by_rows > in_blocks + 0.05


@pytest.mark.parametrize("d", [20, 200, 600])
@pytest.mark.parametrize("are_classes", [False, True])
def test_a_series_is_found_even_where_the_fit_follows_it_closely(d, are_classes):
    for _ in range(3):
        y = series(800, 1)
        data = Data(series(800, d), (y[:, 0] > 0).long() if are_classes else y, None, 2)
        assert memory_of(data, torch.ones(800, dtype=torch.bool))


@both_heads
def test_neighbouring_pairs_are_kept_together(head):
    assert "not independent" in str(head(200, 2, alpha="auto").fit(*pairs(300)).report)


@both_heads
def test_scattered_pairs_warn_and_name_groups(head):
    (x, labels), order = pairs(300), torch.randperm(300)
    with pytest.warns(UserWarning, match="worse than by chance.*groups="):
        head(200, 2, alpha="auto").fit(x[order], labels[order])
    head(200, 2, alpha="auto").fit(x[order], labels[order], groups=order // 2)


@both_heads
@pytest.mark.parametrize("n", [12, 60, 400, 4400])
@pytest.mark.parametrize("kind", ["sorted", "uneven", "shuffled labels"])
def test_ordinary_classes_are_silent(head, n, kind):
    labels = torch.arange(n) * 4 // n
    if kind == "uneven":
        labels = torch.cat([torch.arange(8) // 2, torch.zeros(n - 8).long()]).sort().values
    x = torch.randn(n, 40) + 2 * torch.randn(4, 40)[labels]
    if kind == "shuffled labels":
        labels = labels[torch.randperm(n)]
    assert "not independent" not in str(head(40, 4, alpha="auto").fit(x, labels).report)


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("descending", [False, True])
def test_rows_sorted_by_a_target_are_silent(k, descending):
    x = torch.randn(500, 4)
    y = x @ torch.randn(4, k) + torch.randn(500, k)
    order = y[:, -1].argsort(descending=descending)
    assert lstsq(x[order], y[order], alpha="auto").report.alpha_curve.method == "leave-one-out"


class Recording:
    """A splitter that keeps the groups that it was shown."""

    def get_n_splits(self):
        return 1

    def split(self, x, y, groups):
        self.groups = groups
        yield np.arange(20), np.arange(20, 40)


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("through_loader", [False, True])
@pytest.mark.parametrize("form", ["dates", "text", "fractions"])
def test_a_splitter_sees_groups_in_their_own_order(form, through_loader):
    days = np.random.default_rng(0).permutation(40) // 4
    dates = np.datetime64("2024-01-25") + days
    groups = {"dates": dates, "text": dates.astype(str), "fractions": days / 4 - 1}[form]
    x, y, search = torch.randn(40, 3), torch.randn(40, 1), AlphaSearch([1, 10], folds=Recording())
    if through_loader:
        halves = slice(20), slice(20, 40)
        loader = [{"x": x[half], "y": y[half], "groups": groups[half].tolist()} for half in halves]
        LinearProbe(nn.Identity(), search, progress=False).fit(loader)
    else:
        lstsq(x, y, alpha=search, groups=groups)
    assert (np.unique(search.folds.groups, return_inverse=True)[1] == days).all()


@pytest.mark.parametrize("run", [None, 40, 200, 400], ids=["drifting", "short", "long", "sorted"])
def test_classes_of_an_unrelated_series_are_held_out_at_chance(run):
    scores = []
    for _ in range(6):
        x = series(800, 200, memory=0.95)
        y = series(800, 1, memory=0.95)[:, 0] > 0 if run is None else torch.arange(800) // run % 2
        probe = LinearProbe(torch.nn.Identity(), progress=False).fit(FeatureSet(x, y.long()))
        scores.append(probe.scores[""]["score"])
    assert 0.25 < np.mean(scores) < 0.68  # with rows left out alone it is over 0.85
