import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct

from tests.reference import F64, assert_near
from torch_aihs import AoptIHSLinear, AoptIHSLogistic


def rows(n=60, d=5, k=2):
    x = torch.randn(n, d, dtype=F64) + 2
    return x, x[:, :k] + torch.arange(1, k + 1) * torch.randn(n, k, dtype=F64)


def streamed(x, y, *weight, **options):
    return AoptIHSLinear(x.shape[1], y.shape[1], dtype=F64, **options).fit([(x, y, *weight)])


@pytest.mark.parametrize("bias", [False, True])
def test_with_no_penalty_it_is_the_textbooks(bias):
    (x, y), new = rows(), 3 * torch.randn(2, 4, 5, dtype=F64)
    a, z = (torch.nn.functional.pad(it, (0, int(bias)), value=1) for it in (x, new))
    variance = (y - a @ a.pinverse() @ y).square().sum(0) / (len(a) - a.shape[1])
    wanted = (variance * (1 + (z @ a.pinverse()).square().sum(2, keepdim=True))).sqrt()
    assert_near(streamed(x, y, bias=bias).predict_std(new), wanted, 1e-10)


def test_with_a_penalty_it_is_a_gaussian_processs():
    (x, y), new, alphas = rows(8, 12), torch.randn(6, 12, dtype=F64), [0.5, 20.0]
    found = streamed(x, y, bias=False, alpha=alphas).predict_std(new)
    for own, target, alpha in zip(found.T, y.T, alphas, strict=True):
        process = GaussianProcessRegressor(DotProduct(0, "fixed"), alpha=alpha).fit(x, target)
        hat = x @ x.T @ (x @ x.T + alpha * torch.eye(8)).inverse()
        noise = (target - hat @ target).square().sum() / (8 - hat.trace())
        of_weights = torch.tensor(process.predict(new, return_std=True)[1]) ** 2 / alpha
        assert_near(own, (noise * (1 + of_weights)).sqrt(), 1e-7)


def test_it_covers_new_rows_after_forgetting():
    head, covered = AoptIHSLinear(5, 2, dtype=F64, alpha="auto"), []
    for step in range(300):
        x, y = rows(10)
        if step > 10:
            covered.append((head(x) - y).abs() < 1.96 * head.predict_std(x))
            head.forget(0.7)
        head.update(x, y).solve()
    assert 0.92 < torch.cat(covered).double().mean() < 0.975


def test_what_the_rows_do_not_determine_is_infinite():
    x, y = rows()
    twice = torch.cat([x, x[:, :1], torch.ones(60, 1)], dim=1)
    head = streamed(twice, y)
    assert_near(head.predict_std(twice), streamed(x, y).predict_std(x), 1e-8)
    assert head.predict_std(twice[:2] + torch.eye(7)[5:]).isinf().all()
    assert streamed(x[:4], y[:4]).predict_std(x).isinf().all()


def test_other_heads_say_how_to_get_one():
    x, y = rows()
    for head in (AoptIHSLinear(5, 2).fit(x, y), AoptIHSLogistic(5, 2)):
        with pytest.raises(ValueError, match=r"fit\(\[\(x, y\)\]\)"):
            head.predict_std(x)
    head = streamed(x, y)
    before = head.predict_std(x)
    with pytest.raises(ValueError, match=r"solve\(\)"):
        head.update(x, 5 * y).predict_std(x)
    assert (head.solve().predict_std(x) > 2 * before).all()
