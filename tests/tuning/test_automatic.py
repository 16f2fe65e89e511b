"""What alpha="auto" adds to an exact search, and the cases that once misled it."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.reference import ACCURACY, F32, F64, assert_near, both_dtypes, error, regression
from torch_aihs import AlphaSearch, AoptIHSLinear, AoptIHSLogistic, LinearProbe, lstsq

any_edge = pytest.mark.filterwarnings("ignore:The best alpha")


def awkward(kind, dtype):
    x, y = regression(9000, 150, 2, dtype, condition=30, noise=2)
    if kind == "rare features":
        x[:, :60] *= torch.rand(9000, 60) < 3e-4
    elif kind == "heavy tails":
        x *= torch.randn(9000, 1).exp()
    elif kind == "units":
        x[:, 0] *= 300
    elif kind == "almost no noise":
        x, y = regression(9000, 150, 2, dtype, condition=30, noise=1e-3)
    elif kind == "ill-conditioned":
        x, y = regression(9000, 150, 2, dtype, condition=1e4)
    return x, y


@any_edge
@both_dtypes
@pytest.mark.parametrize(
    "kind", ["plain", "rare features", "heavy tails", "units", "almost no noise", "ill-conditioned"]
)
def test_a_sample_chooses_as_well_as_all_the_rows(device, kind, dtype):
    (x, y), options = awkward(kind, dtype), {"fit_intercept": True}
    options["sample_weight"] = torch.rand(9000)
    quick = lstsq(x.to(device), y, alpha="auto", **options)
    exact = lstsq(x, y, alpha=AlphaSearch(), **options).report
    assert quick.report.alpha_curve.is_sampled
    assert not exact.alpha_curve.is_sampled
    chosen = (exact.alpha_curve.alphas / quick.report.alpha).log().abs().argmin()
    scores = exact.alpha_curve.scores.mean(1)
    # "auto" limits the say of long rows, which rule the exact mean.
    assert scores[chosen] < (1.02 if kind == "heavy tails" else 1.002) * scores.min()
    assert error(quick.coef, x, y, quick.report.alpha, **options) < ACCURACY[dtype]


def few_shot(n):
    centres = 0.22 * torch.randn(10, 200, generator=torch.Generator().manual_seed(1))
    scales, labels = torch.arange(1, 201) ** -0.5, torch.arange(n) % 10
    return (torch.randn(n, 200) + centres[labels]) * scales + centres[labels] / 30, labels


@pytest.mark.parametrize("head", [AoptIHSLinear, AoptIHSLogistic])
@pytest.mark.parametrize("dtype", [F32, F64, torch.bfloat16])
def test_repeated_rows_do_as_well_as_each_row_once(head, dtype):
    (x, y), (x_new, y_new), order = few_shot(150), few_shot(3000), torch.randperm(450) % 150
    once = head(200, 10, alpha="auto").fit(x.to(dtype), y)
    thrice = head(200, 10, alpha="auto").fit(x.to(dtype)[order], y[order])
    assert "repeated" in str(thrice.report)
    assert "repeated" not in str(once.report)
    assert 0.3 < thrice.report.alpha / (3 * once.report.alpha) < 3.3
    right = [(it(x_new).argmax(1) == y_new).float().mean() for it in (once, thrice)]
    assert right[1] > right[0] - 0.02


@any_edge
def test_the_repeats_that_are_found_are_exactly_the_equal_rows():
    x, y = regression(50, 100, 1, F64)
    x[:, :80] = 0  # so that the first columns tell no rows apart
    x[:, 99], order = torch.arange(50), torch.randint(50, (120,))
    x[1, :99], y[1] = x[0, :99], y[0]
    x, y = x[order].T.contiguous().T, y[order]
    x[::2, 0] = -0.0
    found = lstsq(x, y, alpha="auto").report.alpha_curve
    given = lstsq(x, y, alpha=AlphaSearch(), groups=order).report.alpha_curve
    assert_near(found.scores, given.scores, 1e-9)
    assert_near(lstsq(x, y, alpha=AlphaSearch()).report.alpha_curve.scores, given.scores, 1e-9)
    each_alone = lstsq(x, y, alpha=AlphaSearch(), groups=torch.arange(120)).report
    assert each_alone.alpha_curve.method == "leave-one-out"


@any_edge
@pytest.mark.parametrize("kind", ["a factor's levels", "fresh targets"])
def test_rows_that_new_data_would_repeat_too_are_not_grouped(kind):
    levels = torch.randint(12, (300,))
    x, y = torch.eye(12)[levels], torch.randn(12)[levels]
    if kind == "fresh targets":
        x, y = x @ torch.randn(12, 30), y + 0.1 * torch.randn(300)
    solution = lstsq(x, y, alpha="auto")
    assert solution.report.alpha_curve.method == "leave-one-out"
    assert (x @ solution.coef - y).std() < 0.12


def subjects(count, views, d=100):
    signal = torch.randn(d, generator=torch.Generator().manual_seed(2)) / d**0.5
    x = torch.randn(count, d)
    y, groups = 0.7 * x @ signal + torch.randn(count), torch.arange(count * views) % count
    return x[groups] + 0.1 * torch.randn(len(groups), d), y[groups], groups


@pytest.mark.parametrize(
    ("count", "views", "d", "method"),
    [
        (100, 5, 100, "leave-one-group-out"),
        (400, 12, 400, "held-out groups"),
        (100, 50, 100, "held-out groups"),
    ],
)
def test_groups_keep_a_subject_from_scoring_itself(count, views, d, method):
    (x, y, groups), (x_new, y_new, _) = subjects(count, views, d), subjects(3000, 1, d)

    def r2(**options):
        head = AoptIHSLinear(d, 1, alpha="auto").fit(x, y, **options)
        return 1 - (head(x_new)[:, 0] - y_new).square().mean() / y_new.var(), head.report

    grouped, report = r2(groups=groups)
    assert report.alpha_curve.method == method
    assert grouped > 0.03
    assert r2()[0] < -0.3


def test_groups_serve_the_logistic_head():
    (x, y, groups), (x_new, y_new, _) = subjects(100, 5), subjects(3000, 1)

    def loss(**options):
        head = AoptIHSLogistic(100, 1, alpha="auto").fit(x, y > 0, **options)
        return nn.functional.binary_cross_entropy_with_logits(head(x_new)[:, 0], 1.0 * (y_new > 0))

    assert loss(groups=groups) < 0.72 < 2 < loss()


@any_edge
@pytest.mark.parametrize("alpha", ["auto", 1.0])
@pytest.mark.parametrize("form", ["key", "unpack", "views", "repeats"])
def test_the_probe_calibrates_on_whole_groups(form, alpha):
    (x, y, groups), (x_new, y_new, _) = subjects(100, 4), subjects(3000, 1)
    labels, backbone, unpack = (y > 0).long(), nn.Identity(), None
    if form == "key":
        parts = zip(x.split(64), labels.split(64), groups.split(64), strict=True)
        loader = [{"x": x, "y": y, "groups": [f"s{it}" for it in g.tolist()]} for x, y, g in parts]
    elif form == "unpack":
        loader, unpack = [(groups, x, labels)], lambda it: (it[1], it[2], None, it[0])
    elif form == "views":
        backbone = nn.Sequential(nn.Conv2d(100, 100, 1), nn.Flatten())
        backbone[0].weight.data = torch.eye(100)[..., None, None]
        loader = [(x.view(4, 100, 100, 1, 1).transpose(0, 1), labels[:100])]
        x_new = x_new[..., None, None]
    else:
        loader = [(x[:100], labels[:100])] * 4
    probe = LinearProbe(backbone, alpha, unpack=unpack, progress=False).fit(loader)
    assert nn.functional.nll_loss(probe.predict_proba(x_new).log(), (y_new > 0).long()) < 0.72


def test_the_probes_left_out_scores_are_at_chance_on_noise():
    found = []
    for _ in range(20):
        probe = LinearProbe(nn.Identity(), progress=False)
        found.append(probe.fit([(torch.randn(40, 20), torch.arange(40) % 2)]).readouts.output)
    assert 0.45 < np.mean([it.held_out.score for it in found]) < 0.6


@any_edge
@pytest.mark.parametrize("n", [100, 195, 200, 201, 202, 205, 400])
def test_a_streams_choice_is_sound_at_every_n(n):
    regrets = []
    for _ in range(12):
        x, signal = torch.randn(n, 200), torch.randn(200) / 200**0.5 * 1.5
        head = AoptIHSLinear(200, 1, alpha="auto").fit([(x, x @ signal + torch.randn(n))])
        alphas = [head.report.alpha, 200 / 1.5**2]  # the second is the best on average
        errors = [1 + (head.solve(it).weight[0] - signal).square().sum().item() for it in alphas]
        regrets.append(errors[0] / errors[1])
    assert max(regrets) < 1.5
    assert np.mean(regrets) < 1.12


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(("n", "d"), [(30, 200), (600, 3), (6000, 10)])
@pytest.mark.parametrize("spread", [0.1, 1e-3, 0])
def test_easy_data_is_silent(streamed, n, d, spread):
    labels = torch.arange(n) % 3
    x = torch.randn(3, d)[labels] + spread * torch.randn(n, d)
    head = AoptIHSLinear(d, 3, alpha="auto").fit(*([[(x, labels)]] if streamed else [x, labels]))
    assert torch.equal(head(x).argmax(1), labels)


@any_edge
@pytest.mark.parametrize("per_target", [False, True])
def test_the_curve_plots_itself(per_target):
    report = lstsq(*regression(60, 30), alpha=AlphaSearch(per_target=per_target)).report
    (axes,) = (figure := report.alpha_curve.plot()).axes
    assert_near(axes.lines[0].get_ydata(), report.alpha_curve.scores.mean(1), 1e-12)
    assert axes.lines[-1].get_xdata()[0] in report.alpha_curve.chosen
    assert report.alpha_curve.plot(axes) is figure
