"""Fits of a few examples a class, over seeded draws."""

import numpy as np
import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE
from torch_aihs.evaluation.calibration import Frequencies, fit_calibration
from torch_aihs.evaluation.groups import Groups
from torch_aihs.evaluation.mixing import can_mix
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.task import Task
from torch_aihs.fitting.options import Loss, check_options
from torch_aihs.fitting.path import fit
from torch_aihs.functional import lstsq
from torch_aihs.inputs.data import Data
from torch_aihs.kernels.precision import float64_device, solving_dtype
from torch_aihs.kernels.transfer import moved
from torch_aihs.planning.budget import budget_of
from torch_aihs.tuning.episodes import Episodes
from torch_aihs.tuning.path import LOGISTIC_SHARE


def drawn_rows(y: Tensor, most_shots: int, n_draws: int, seed: int) -> Tensor:
    """Draw rows of shape (draws, classes that occur, shots). Fewer shots take the first ones."""
    classes, counts = y.unique(return_counts=True)
    if counts.min() < most_shots:
        raise ValueError(
            f"shots goes up to {most_shots}, but class {int(classes[counts.argmin()])} has only "
            f"{int(counts.min())} training examples. Pass fewer shots."
        )
    generator = np.random.default_rng(seed)
    members = [(y == label).nonzero()[:, 0].numpy() for label in classes]
    draws = [[generator.permutation(own)[:most_shots] for own in members] for _ in range(n_draws)]
    return torch.from_numpy(np.array(draws))


def drawn_examples(y: Tensor, most_shots: int, n_draws: int, seed: int) -> Tensor:
    """Draw rows in the same shape for targets that have no classes, as if all were of one."""
    if len(y) < most_shots:
        raise ValueError(
            f"shots goes up to {most_shots}, but there are {len(y)} training examples. Pass fewer."
        )
    return drawn_rows(torch.zeros(len(y), device="cpu"), most_shots, n_draws, seed)


def few_shot_outputs(
    x: Tensor, rows: Tensor, test: Tensor, loss: str, device: torch.device
) -> tuple[list[Tensor], list[float]]:
    """Return each draw's probabilities of the test rows, and the alpha that its rows chose."""
    _, k, shots = rows.shape
    dtype = solving_dtype(x.dtype)
    device = float64_device(device)
    test = test.to(device, dtype)
    labels = torch.arange(k, device=device).repeat_interleave(shots)
    outputs = []
    alphas = []
    for part in rows.flatten(1).split(
        budget_of(device).batch_values // (k * shots * x.shape[1]) + 1
    ):
        drawn = x[part.to(x.device)].to(device, dtype)
        solve = _ridge if loss == "squared" else _logistic
        for coef, intercept, alpha in solve(drawn, labels, k):
            outputs.append(torch.addmm(intercept, test, coef).softmax(1))
            alphas.append(alpha)
    return outputs, alphas


def _ridge(x: Tensor, labels: Tensor, k: int) -> list[tuple[Tensor, Tensor, float]]:
    y = torch.nn.functional.one_hot(labels, k).to(x.dtype)
    episodes = Episodes(x, k)
    alphas = episodes.default_alphas()
    left_out: list[Tensor | None] = [None] * len(x)
    if len(labels) > k:  # or else a left-out row's class would be missing
        chosen = episodes.ridge_choices(labels, Groups(Data(x[0], labels, None, k), ALONE))
        alphas = [own.alpha for own in chosen]
        left_out = [own.left_out for own in chosen]
    # A batch shares its alpha, so each problem is scaled until its own is 1.
    scale = x.new_tensor(alphas).rsqrt()[:, None, None]
    solution = lstsq(x * scale, y.expand(len(x), -1, -1), alpha=1.0, fit_intercept=True)
    fits = zip(solution.coef * scale, solution.intercept, left_out, alphas, strict=True)
    return [(*_mixed(coef, bias, scores, labels), alpha) for coef, bias, scores, alpha in fits]


def _mixed(
    coef: Tensor, intercept: Tensor, left_out: Tensor | None, labels: Tensor
) -> tuple[Tensor, Tensor]:
    """Fold in the k × k calibration, where a probe would keep one. A temperature moves no rank."""
    k = len(intercept)
    if left_out is None or not can_mix(len(labels), k):
        return coef, intercept
    task = Task("classification", k, is_vector=True)
    frequencies = Frequencies.of(task, torch.ones(k, device="cpu"))
    calibration = fit_calibration(task, frequencies, Predictions.of(left_out, labels), None)
    if calibration.mixing is None:
        return coef, intercept
    mixing = moved(calibration.mixing, coef)
    return coef @ mixing, intercept @ mixing + moved(calibration.offset, coef)


def _logistic(x: Tensor, labels: Tensor, k: int) -> list[tuple[Tensor, Tensor, float]]:
    """Fit one draw at a time, each with its folds as a batch."""
    is_one_shot = len(labels) == k  # and so leaves nothing to hold out
    alphas = Episodes(x, k).default_alphas(LOGISTIC_SHARE) if is_one_shot else [None] * len(x)
    fits = []
    for own, alpha in zip(x, alphas, strict=True):
        options = check_options(
            Loss.SOFTMAX,
            alpha or "auto",
            None,
            n_features=x.shape[2],
            n_targets=k,
            fit_intercept=True,
            dtype=x.dtype,
            device=x.device,
            progress=False,
        )
        solution = fit(Data(own, labels, None, k), options).solution
        fits.append((solution.coef, solution.intercept, float(solution.report.alpha)))
    return fits
