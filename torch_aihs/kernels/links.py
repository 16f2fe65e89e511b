"""From logits to a logistic loss, its residuals Y − P and its curvature, in plain torch."""

import torch
from torch import Tensor


def softmax_link(logits: Tensor, y: Tensor, damping: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return Y − P, the losses, and Q. With the top class apart, a tiny loss keeps its digits."""
    largest, top = logits.max(1, keepdim=True)
    odds = (logits - largest).exp_().scatter_(1, top, 0)
    others = odds.sum(1, keepdim=True)
    total = y.sum(1, keepdim=True)
    losses = (y * (largest - logits)).sum(1, keepdim=True) + total * others.log1p()
    chances = odds.scatter_(1, top, 1).div_(1 + others)
    residuals = (y - total * chances).scatter_(1, top, 0)
    residuals.scatter_(1, top, -residuals.sum(1, keepdim=True))
    return residuals, losses, chances.lerp_(y, damping)


def softmax_of_labels(
    logits: Tensor, labels: Tensor, damping: float, curvature: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the same Y − P and losses, with no one-hot Y. The logits are overwritten."""
    labels = labels.clamp(min=0)[:, None]  # a row of weight zero may have no class
    largest, top = logits.max(1, keepdim=True)
    shortfall = largest - logits.gather(1, labels)
    odds = logits.sub_(largest).exp_().scatter_(1, top, 0)
    others = odds.sum(1, keepdim=True)
    of_top = (1 + others).reciprocal_()
    if curvature is not None:
        torch.mul(odds, (1 - damping) * of_top, out=curvature)
        curvature.scatter_(1, top, (1 - damping) * of_top)
        curvature.scatter_add_(1, labels, torch.full_like(others, damping))
    is_wrong = labels != top
    residuals = odds.mul_(-of_top).scatter_(1, top, of_top * others.where(~is_wrong, -1))
    residuals.scatter_add_(1, labels, is_wrong.to(residuals.dtype))
    return residuals, shortfall + others.log1p()


def sigmoid_link(logits: Tensor, y: Tensor, damping: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return Y − P, the losses, and Q(1 − Q). Each is formed from the rarer outcome's chance."""
    size = logits.abs()
    positive = logits > 0
    rarer = (-size).sigmoid()
    against = torch.where(positive, 1 - y, y)
    residuals = torch.where(positive, rarer - against, against - rarer)
    damped = rarer.lerp(against, damping)
    return residuals, against * size + (-size).exp().log1p(), damped * (1 - damped)
