"""One wide fit of few targets finds its axes without the eigenvectors of XXᵀ."""

import pytest
import torch

from tests.factors.test_factorisations import design_of
from tests.logistic_reference import classes
from tests.nn.test_logistic import assert_solved
from tests.reference import F64
from torch_aihs import AoptIHSLogistic
from torch_aihs.factors.factor import KernelFactor
from torch_aihs.planning import newton_costs
from torch_aihs.preconditioners import principal


@pytest.fixture(autouse=True)
def few_rows_will_do(monkeypatch):
    monkeypatch.setattr(newton_costs, "_CHOLESKY_ROWS", 50)


@pytest.fixture
def eigenvector_calls(monkeypatch):
    calls = []
    original = KernelFactor.eigenvector_basis

    def counted(*arguments):
        calls.append(arguments)
        return original(*arguments)

    monkeypatch.setattr(KernelFactor, "eigenvector_basis", counted)
    return calls


def wide():
    """Ten rows come twice, with the other label, so XXᵀ is singular where the loss cares."""
    x, y = classes(110, 150, 2, condition=100)
    return torch.cat([x, x[:10]]), torch.cat([y, 1 - y[:10]])


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(("bias", "weighted"), [(True, False), (True, True), (False, True)])
def test_the_cholesky_factor_gives_the_same_fit(device, eigenvector_calls, k, bias, weighted):
    x, y = wide()
    weight = torch.rand(120).mul(4).floor() if weighted else None
    head = AoptIHSLogistic(150, k, bias, device, alpha=0.01).fit(x.to(device), y, weight)
    assert_solved(head, x, y, weight)
    assert not eigenvector_calls


def test_the_basis_is_orthonormal_and_spans_the_rows():
    x, _ = classes(100, 150, dtype=F64)
    span = principal._rough_axes(KernelFactor(design_of(x, x[:, :1])))
    identity = torch.eye(100, dtype=F64)
    basis = span.expand(identity)
    torch.testing.assert_close(basis.T @ basis, identity)
    torch.testing.assert_close(span.project(basis), identity)
    torch.testing.assert_close(span.rows, x @ basis)


def test_it_is_not_used_where_its_ridge_would_show(eigenvector_calls):
    x, y = wide()
    x[:, 0] *= 2e3
    assert_solved(AoptIHSLogistic(150, 1, alpha=0.01).fit(x, y), x, y)
    assert len(eigenvector_calls) == 1


def test_the_eigenvectors_stand_in_where_there_is_no_factor(eigenvector_calls, monkeypatch):
    monkeypatch.setattr(principal, "_rough_axes", lambda factor: None)
    x, y = wide()
    assert AoptIHSLogistic(150, 1).fit(x, y).report.converged
    assert len(eigenvector_calls) == 1


def test_a_search_finds_the_eigenvectors_once(eigenvector_calls):
    x, y = wide()
    assert_solved(AoptIHSLogistic(150, 1, alpha="auto").fit(x, y), x, y)
    assert len(eigenvector_calls) == 1
