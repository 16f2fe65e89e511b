"""Seeded ridge problems with what real features have, judged by a float64 QR at full rank.

`python -m tests.wild 20000` judges that many draws, and prints those that fail.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch

from tests.reference import F32, F64
from torch_aihs import AlphaSearch, AoptIHSLinear, ConvergenceWarning, lstsq
from torch_aihs.planning.budget import forcing
from torch_aihs.solvers import AccIHS, AoptIHS

EPS = torch.finfo(F64).eps
WAYS = {
    "default": {},
    "not direct": {},
    "each its alpha": {},
    "searched": {},
    "sparse": {},
    "stream": {},
    "sketch": {"solver": AoptIHS(remainder="sketch")},
    "ridge": {"solver": AoptIHS(remainder="ridge")},
    "published": {"solver": AccIHS()},
}


def huge_columns(x, rng):
    x[:, rng.choice(x.shape[1], rng.integers(1, 4))] *= 10 ** rng.uniform(2, 6)


def long_rows(x, rng):
    x[rng.choice(len(x), rng.integers(1, 3))] *= 10 ** rng.uniform(2, 4)


def fill_values(x, rng):
    rows = rng.random(len(x)) < rng.uniform(0.02, 0.3)
    x[np.ix_(rows, rng.choice(x.shape[1], 2))] = rng.choice([-999, -9999, 1e6])


def near_copies(x, rng):
    first, second = rng.choice(x.shape[1], 2, replace=False)
    x[:, second] = x[:, first] + rng.choice([0, 1e-7, 1e-5, 1e-3]) * x[:, second]


def timestamps(x, rng):
    x[:, 0] = 1.7e9 + 3e7 * rng.random(len(x))
    x[:, 1] = x[:, 0] + 10 ** rng.uniform(0, 4) * rng.random(len(x))


def dead_columns(x, rng):
    x[:, rng.random(x.shape[1]) < 0.3] = rng.choice([0, 1.5])


def repeated_rows(x, rng):
    x[rng.choice(len(x), 2)] = x[0]


QUIRKS = huge_columns, long_rows, fill_values, near_copies, timestamps, dead_columns, repeated_rows


class Draw(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    weight: torch.Tensor
    alphas: list
    bias: bool
    way: str
    quirks: list


def draw(seed):
    rng = np.random.default_rng(seed)
    way = list(WAYS)[seed % len(WAYS)]
    d = int(rng.integers(4, 40))
    shapes = [rng.integers(3, d), d + rng.integers(-1, 3), d * rng.integers(3, 40)]
    n = int(shapes[2 if way in ("sketch", "ridge", "published") else rng.integers(3)])
    rank = rng.integers(1, d + 1)
    scores = rng.normal(size=(n, rank))
    x = scores @ rng.normal(size=(rank, d)) + 10 ** rng.uniform(-3, 0) * rng.normal(size=(n, d))
    quirks = [QUIRKS[index] for index in rng.choice(len(QUIRKS), rng.integers(1, 4), False)]
    for quirk in quirks:
        quirk(x, rng)
    k = 10 if way == "each its alpha" else 2
    y = scores @ rng.normal(size=(rank, k)) + rng.choice([0, 0.1, 3]) * rng.normal(size=(n, k))
    alphas = 10 ** rng.uniform(-4, 2, k if way == "each its alpha" else 1)
    weight = rng.uniform(0.1, 2, n) if rng.random() < 0.3 else np.ones(n)
    dtype = (F32, F64)[rng.integers(2)]
    x, y, weight = (torch.from_numpy(part).to(dtype) for part in (x, y, weight))
    names = [quirk.__name__ for quirk in quirks]
    return Draw(x, y, weight, np.resize(alphas, k).tolist(), rng.random() < 0.6, way, names)


def stacked_ridge(x, y, weight, alpha, bias):
    """[X; √alpha·I] and the weights, from its QR factorisation. Differentiable."""
    if bias:
        shares = weight / weight.sum()
        x, y = x - x.detach().median(0).values, y - shares @ y
        x = x - shares @ x
    root = weight.sqrt()[:, None]
    stacked = torch.cat([root * x, alpha**0.5 * torch.eye(x.shape[1], dtype=F64)])
    q, r = torch.linalg.qr(stacked)
    return stacked, torch.linalg.solve_triangular(r, q[: len(x)].T @ (root * y), upper=True)


def reference(problem, nudge=None):
    """The stacked matrices, the weights, and their inputs.

    `nudge` seeds a change of one ulp, and also reverses the rows, so that QR rounds afresh.
    """
    x, y, weight = (part.double().clone() for part in problem[:3])
    if nudge is not None:
        generator = torch.Generator().manual_seed(nudge)
        centre = x.median(0).values * problem.bias
        x += EPS * (x - centre).square().mean(0).sqrt() * torch.randn(x.shape, generator=generator)
    inputs = x.requires_grad_(), y.requires_grad_()
    if nudge is not None:
        x, y, weight = x.flip(0), y.flip(0), weight.flip(0)
    fits = [
        stacked_ridge(x, y[:, [target]], weight, alpha, problem.bias)
        for target, alpha in enumerate(problem.alphas)
    ]
    return [stacked.detach() for stacked, _ in fits], torch.cat([w for _, w in fits], 1), inputs


def fitted(problem):
    """The weights, the report, and the inputs that they can be differentiated in."""
    x, y, weight, alphas, bias, way, _ = problem
    if way == "stream":
        head = AoptIHSLinear(x.shape[1], y.shape[1], bias, dtype=x.dtype, alpha=alphas)
        head.fit(zip(x.split(17), y.split(17), weight.split(17), strict=True))
        return head.weight.detach().T, head.report, ()
    x = x.to_sparse() if way == "sparse" else x.clone().requires_grad_()
    y = y.clone().requires_grad_()
    alpha = AlphaSearch(alphas) if way == "searched" else alphas
    with forcing(solver="direct" if way == "default" else "iterative"):
        solution = lstsq(x, y, alpha=alpha, fit_intercept=bias, sample_weight=weight, **WAYS[way])
    return solution.coef, solution.report, (None if way == "sparse" else x, y)


def errors_of(coef, matrices, exact):
    gaps = (coef.double() - exact).detach()
    norms = [(m @ gap).norm() / (m @ w).norm() for m, gap, w in zip(matrices, gaps.T, exact.T)]  # noqa: B905
    return torch.stack(norms).detach().nan_to_num(0)


def gap(ours, theirs):
    return float(((ours.double() - theirs).norm() / theirs.norm()).nan_to_num(0).detach())


def judge(seed):
    """The route and the outcome. That starts with "wrong" if a silent answer is not as it says.

    The reference has rounding of its own, which shows in how far a nudge to x moves it.
    """
    problem = draw(seed)
    matrices, exact, exact_inputs = reference(problem)
    _, nudged, nudged_inputs = reference(problem, nudge=seed)
    eps = torch.finfo(problem.x.dtype).eps
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ConvergenceWarning)
        coef, report, inputs = fitted(problem)
        if not report.converged:
            return report.route, "warned" if said else "wrong: not converged, and silent"
        errors = errors_of(coef, matrices, exact)
        doubt = errors_of(nudged, matrices, exact).max()
        if (errors > 10 * (report.error + eps + doubt)).any():
            return report.route, f"wrong: {errors.max():.1e} against {report.error.max():.1e}"
        if not inputs:
            return report.route, "right"

        pull = torch.randn(exact.shape, dtype=F64, generator=torch.Generator().manual_seed(seed))
        (coef * pull.to(coef)).sum().backward()
        if said:
            return report.route, "warned of the gradient"
    (exact * pull).sum().backward()
    (nudged * pull).sum().backward()
    fit_error = max(gap(coef, exact), float(report.error.max()), 1e-5 if eps > EPS else 1e-7)
    for ours, theirs, other in zip(inputs, exact_inputs, nudged_inputs, strict=True):
        if ours is not None:
            error = gap(ours.grad, theirs.grad)
            if error > 100 * (fit_error + gap(other.grad, theirs.grad)):
                return report.route, f"wrong: a gradient's {error:.1e} against {fit_error:.1e}"
    return report.route, "right"


if __name__ == "__main__":
    outcomes = Counter()
    for number in range(*map(int, sys.argv[1:])):
        route, outcome = judge(number)
        outcomes[route, outcome.partition(":")[0]] += 1
        if outcome.startswith("wrong"):
            drawn = draw(number)
            print(number, route, outcome, tuple(drawn.x.shape), drawn.x.dtype, *drawn[-3:])
    for (route, outcome), count in sorted(outcomes.items()):
        print(f"{route}, {outcome}: {count}")
