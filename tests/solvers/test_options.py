import dataclasses

import pytest
import torch

from tests.reference import F64, assert_near, error, regression
from torch_aihs import AoptIHSLinear, lstsq
from torch_aihs.solvers import IHS, AoptIHS

X, Y = (
    part.double() for part in torch.randn(2, 400, 6, generator=torch.Generator().manual_seed(0))
)
UNUSED = {
    "sketch_size=50": (AoptIHS(50, "exact"), X),
    "sketch_size=400": (AoptIHS(400), X),
    "remainder='sketch'": (AoptIHS(remainder="sketch"), X[:4]),
    "remainder='ridge' and ridge=0.2": (AoptIHS(remainder="ridge", ridge=0.2), X[:, [0, 0, 1]]),
}


@pytest.mark.parametrize("words", UNUSED)
def test_an_option_with_no_effect_warns(words):
    solver, x = UNUSED[words]
    with pytest.warns(UserWarning, match=f"{words} had no effect"):
        coef = lstsq(x, Y[: len(x)], solver=solver).coef
    assert_near(coef, torch.linalg.pinv(x) @ Y[: len(x)], 1e-9)


@pytest.mark.parametrize(
    "solver",
    [IHS(), AoptIHS.paper(), AoptIHS(50), AoptIHS(remainder="ridge"), AoptIHS(max_iter=3)],
    ids=repr,
)
def test_a_stream_warns_of_all_but_tol(solver):
    AoptIHSLinear(6, 6, solver=AoptIHS(remainder="exact", tol=1e-3)).fit([(X, Y)])
    with pytest.warns(UserWarning, match="had no effect: a stream"):
        AoptIHSLinear(6, 6, solver=solver).fit([(X, Y)])


def test_algorithm_3_takes_conjugate_directions_when_asked():
    x, y = regression(dtype=F64, condition=10, mean=0)
    steepest = lstsq(x, y, solver=AoptIHS.paper())
    conjugate = lstsq(x, y, solver=dataclasses.replace(AoptIHS.paper(), directions="conjugate"))
    assert conjugate.report.iterations <= 15 < steepest.report.iterations / 3
    assert error(conjugate.coef, x, y) < 1e-11
