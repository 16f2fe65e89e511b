"""The calibration finds the lines behind known log-odds, in work that the classes do not swell."""

import pytest
import torch
from scipy.optimize import minimize_scalar
from torch import nn

from tests.probing.helpers import probe_of
from tests.reference import F64
from torch_aihs.evaluation import lines as calibration
from torch_aihs.evaluation.calibration import tempered_loss


@pytest.mark.parametrize("k", [3, 60])
def test_it_undoes_the_shrinking_of_rare_classes(k):
    shares = 1 / torch.arange(1, k + 1, dtype=F64) ** 1.5
    shares /= shares.sum()
    evidence = 1.5 * torch.randn(8000, k, dtype=F64)
    logits = evidence + shares.log()
    labels = torch.multinomial(logits.softmax(1), 1)[:, 0]
    scores = shares * (1 + evidence / 4)
    weight = scores.new_full((4000,), 1 / 4000)

    def loss(lines):
        return nn.functional.cross_entropy(scores[4000:] / lines[0] + lines[1], labels[4000:])

    best = nn.functional.cross_entropy(logits[4000:], labels[4000:])
    held_out = scores[:4000], labels[:4000], weight
    assert loss(calibration.softmax_lines(*held_out, shares)) < 1.01 * best
    assert loss(calibration.softmax_lines(*held_out)) > 1.05 * best


@pytest.mark.parametrize("is_softmax", [False, True])
@pytest.mark.parametrize("scale", [1e-3, 1.0, 50.0])
def test_the_tempered_loss_is_the_least_at_any_temperature(is_softmax, scale):
    prior, evidence = torch.randn(4, dtype=F64), torch.randn(500, 4, dtype=F64)
    y = nn.functional.one_hot(torch.multinomial((prior + evidence).softmax(1), 1)[:, 0], 4).double()
    loss = nn.CrossEntropyLoss() if is_softmax else nn.BCEWithLogitsLoss()
    least = minimize_scalar(lambda slope: float(loss(prior + slope * evidence, y))).fun
    shares = prior.new_full((500,), 1 / 500)
    found = tempered_loss(scale * evidence, prior.expand(500, 4), y, shares, is_softmax)
    assert found == pytest.approx(least, rel=1e-8)


def test_a_long_tail_of_classes_is_calibrated_on_few_scores_in_few_steps(monkeypatch):
    labels = torch.cat(
        [torch.arange(500), torch.multinomial(1 / torch.arange(1, 501.0), 9500, True)]
    )
    x = torch.randn(10_000, 16) + torch.randn(500, 16)[labels]
    sizes, derivatives = [], calibration._Softmax._derivatives

    def counted(self, basis, chances):
        sizes.append(chances.numel())
        return derivatives(self, basis, chances)

    monkeypatch.setattr(calibration._Softmax, "_derivatives", counted)
    probe_of(alpha="auto").fit([(x, labels)])
    assert len(sizes) < 25
    assert max(sizes) < 1.2 * 2**20
