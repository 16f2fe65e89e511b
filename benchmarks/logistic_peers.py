"""Other logistic solvers, each watched as it closes the gap, and a referee in plain torch."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.linear_model._linear_loss import LinearModelLoss
from torch import Tensor
from torch.nn.functional import cross_entropy

GAP = 1e-4
_LOOK_EVERY = 1.15  # times the seconds of the last look


class Problem(NamedTuple):
    x: Tensor
    labels: Tensor
    alpha: float

    @property
    def n_classes(self) -> int:
        return int(self.labels.max()) + 1

    @torch.no_grad()
    def objective(self, weight: Any, bias: Any) -> float:
        weight, bias = (torch.as_tensor(part).double() for part in (weight, bias))
        pairs = zip(self.x.split(1024), self.labels.split(1024), strict=True)
        loss = sum(
            cross_entropy(x.double() @ weight.T + bias, y, reduction="sum") for x, y in pairs
        )
        return float(loss + self.alpha / 2 * weight.square().sum())


class Enough(Exception):
    pass


class Watch:
    """Records (seconds, gap), with its clock stopped, until the gap is met or the time is up."""

    def __init__(self, problem: Problem, minimum: float, limit: float) -> None:
        self.problem, self.minimum, self.limit = problem, minimum, limit
        self.curve: list[tuple[float, float]] = []
        self.is_continuous = True
        self.restart()

    def restart(self) -> None:
        self._start = time.perf_counter()

    def look(self, weight: Any, bias: Any, always: bool = False) -> None:
        seconds = time.perf_counter() - self._start
        due = min(_LOOK_EVERY * self.curve[-1][0], self.limit) if self.curve else 0
        if always or seconds >= max(due, self.limit / 60):
            gap = self.problem.objective(weight, bias) / self.minimum - 1
            self.curve.append((seconds, min([max(gap, 1e-9), *(it for _, it in self.curve)])))
            self.last = np.array(weight), np.array(bias)
            self._start = time.perf_counter() - seconds
            if gap <= GAP or seconds >= self.limit:
                raise Enough

    @property
    def seconds(self) -> float:
        """To the gap: that of the look before it was met, which errs in the solver's favour."""
        return self.curve[-1 - self.is_continuous :][0][0] if self.curve[-1][1] <= GAP else math.inf


@contextlib.contextmanager
def watching_sklearn(look: Callable[[np.ndarray], None]) -> Iterator[None]:
    """lbfgs asks for the loss at each point, and newton-cg for products with the Hessian there."""
    first_order, second_order = (
        LinearModelLoss.loss_gradient,
        LinearModelLoss.gradient_hessian_product,
    )

    def loss(self: Any, coef: np.ndarray, *arguments: Any, **options: Any) -> Any:
        look(coef)
        return first_order(self, coef, *arguments, **options)

    def hessian(self: Any, coef: np.ndarray, *arguments: Any, **options: Any) -> Any:
        gradient, product = second_order(self, coef, *arguments, **options)
        return gradient, lambda direction: look(coef) or product(direction)

    with mock.patch.multiple(LinearModelLoss, loss_gradient=loss, gradient_hessian_product=hessian):
        yield


def scikit_learn(solver: str, watch: Watch, dtype: torch.dtype) -> None:
    x, labels, alpha = watch.problem
    model = LogisticRegression(C=1 / alpha, solver=solver, tol=0, max_iter=10**6)

    def look(flat: np.ndarray) -> None:
        coef = flat.reshape((watch.problem.n_classes, -1), order="F")
        watch.look(coef[:, :-1], coef[:, -1])

    rows = x.to(dtype).numpy(), labels.numpy()
    watch.restart()
    with watching_sklearn(look):
        model.fit(*rows)
    watch.look(model.coef_, model.intercept_, always=True)


def torch_lbfgs(centred: bool, watch: Watch, dtype: torch.dtype) -> None:
    x, labels, alpha = watch.problem
    k, mean = watch.problem.n_classes, x.to(dtype).mean(0) * centred
    x = x.to(dtype) - mean
    weight, bias = (x.new_zeros(shape, requires_grad=True) for shape in [(k, x.shape[1]), k])
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimiser = torch.optim.LBFGS([weight, bias], max_iter=10**6, **options)

    def closure() -> Tensor:
        watch.look(weight.detach(), (bias - weight @ mean).detach())
        optimiser.zero_grad()
        loss = cross_entropy(torch.addmm(bias, x, weight.T), labels)
        loss = loss + alpha / (2 * len(x)) * weight.square().sum()
        loss.backward()
        return loss

    watch.restart()
    optimiser.step(closure)
    watch.look(weight.detach(), (bias - weight @ mean).detach(), always=True)


def cyanure(watch: Watch, dtype: torch.dtype) -> None:
    """It cannot be watched, so it is run afresh with twice the passes while time is left."""
    from cyanure.estimators import Classifier

    logging.disable(logging.INFO)
    x, labels, alpha = watch.problem
    rows = x.to(dtype).numpy(), labels.numpy()
    options = {"loss": "logistic", "multi_class": "multinomial", "lambda_1": alpha / len(x)}
    watch.is_continuous = False
    for doublings in range(12):
        model = Classifier(max_iter=10 << doublings, tol=1e-12, verbose=False, **options)
        watch.restart()
        model.fit(*rows)
        watch.look(model.coef_.T.copy(), np.ravel(model.intercept_), always=True)
        if 2 * watch.curve[-1][0] > watch.limit:
            raise Enough
