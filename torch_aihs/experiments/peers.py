"""The tools that people fit heads with today, and a referee that shares no code with ours."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_aihs.kernels.precision import float64_device


def _centred(x: Tensor, y: Tensor, fit_intercept: bool) -> tuple[Tensor, Tensor]:
    return (x - x.mean(0), y - y.mean(0)) if fit_intercept else (x, y)


def torch_normal_equations(x: Tensor, y: Tensor, alpha: float, fit_intercept: bool) -> Tensor:
    x, y = _centred(x, y, fit_intercept)
    gram = x.T @ x
    gram.diagonal().add_(alpha)
    return torch.cholesky_solve((y.T @ x).T, torch.linalg.cholesky_ex(gram).L)


def tensor_core_normal_equations(x: Tensor, y: Tensor, alpha: float) -> Tensor:
    """Solve with an intercept from one Gram matrix of float16 rows, and refine twice."""

    def product(left: Tensor, right: Tensor) -> Tensor:
        leading = right.half()
        terms = torch.cat([leading, (right - leading).half()], dim=1)
        return torch.add(*torch.mm(left, terms, out_dtype=torch.float32).chunk(2, dim=1))

    mean = x.mean(0, dtype=torch.float32)
    gram = torch.mm(x.T, x, out_dtype=torch.float32).addr_(mean, mean, alpha=-len(x))
    gram.diagonal().add_(alpha)
    factor = torch.linalg.cholesky_ex(gram).L
    y = y - y.mean(0)
    coef = torch.cholesky_solve(product(x.T, y), factor)
    for _ in range(2):
        residuals = y - product(x, coef)
        gradient = product(x.T, residuals - residuals.mean(0)) - alpha * coef
        coef += torch.cholesky_solve(gradient, factor)
    return coef


def torch_lbfgs(x: Tensor, labels: Tensor, k: int, alpha: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield a softmax's weights and bias after every ten steps of L-BFGS on centred features."""
    mean = x.mean(0, dtype=torch.float32)
    centred = x - mean
    coef = mean.new_zeros((x.shape[1], k), requires_grad=True)
    bias = mean.new_zeros(k, requires_grad=True)
    optimiser = torch.optim.LBFGS([coef, bias], max_iter=10, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        loss = cross_entropy(torch.addmm(bias, centred, coef), labels)
        loss = loss + alpha / (2 * len(x)) * coef.square().sum()
        coef.grad, bias.grad = torch.autograd.grad(loss, (coef, bias))
        return loss

    while True:
        optimiser.step(objective)
        yield coef.detach(), (bias - mean @ coef).detach()


def logistic_objective(
    x: Tensor, labels: Tensor, alpha: float, coef: Tensor, bias: Tensor
) -> float:
    """Return the summed cross-entropy plus the penalty, in float64."""
    device = float64_device(x.device)
    coef, bias = (part.detach().to(device).double() for part in (coef, bias))
    pairs = zip(x.split(8192), labels.split(8192), strict=True)
    losses = [
        cross_entropy(rows.to(device).double() @ coef + bias, own.to(device), reduction="sum")
        for rows, own in pairs
    ]
    return float(torch.stack(losses).sum() + alpha / 2 * coef.square().sum())


def torch_lstsq(x: Tensor, y: Tensor, alpha: float, fit_intercept: bool) -> Tensor:
    """With the plain QR driver, which is its fastest."""
    x, y = _centred(x, y, fit_intercept)
    if alpha:
        d = x.shape[1]
        x = torch.cat([x, alpha**0.5 * torch.eye(d, dtype=x.dtype, device=x.device)])
        y = torch.cat([y, y.new_zeros(d, y.shape[1])])
    return torch.linalg.lstsq(x, y, driver="gels").solution


class Referee:
    """The float64 solution, by LAPACK, and the relative error of any other's fitted values."""

    def __init__(self, x: Tensor, y: Tensor, alpha: float, fit_intercept: bool) -> None:
        device = float64_device(x.device)

        def blocks() -> Iterator[Tensor]:
            for pair in zip(x.split(8192), y.split(8192), strict=True):
                yield torch.cat([part.to(device).double() for part in pair], dim=1)

        mean = torch.stack([block.sum(0) for block in blocks()]).sum(0) / len(x) * fit_intercept
        products = mean.new_zeros((x.shape[1], len(mean)))
        for block in blocks():
            block -= mean
            products.addmm_(block[:, : x.shape[1]].T, block)
        self._products = products.cpu().numpy()
        self.use(alpha)

    def use(self, alpha: float) -> None:
        """Judge by the solution at this alpha from now on."""
        d = len(self._products)
        self._matrix = self._products[:, :d] + alpha * np.eye(d)
        self._best = np.linalg.solve(self._matrix, self._products[:, d:])

    def error(self, coef: Tensor | np.ndarray) -> float:
        gap = torch.as_tensor(coef).detach().cpu().numpy().reshape(self._best.shape) - self._best
        above, below = ((v * (self._matrix @ v)).sum(0) for v in (gap, self._best))
        return float(np.sqrt(above / below).max())
