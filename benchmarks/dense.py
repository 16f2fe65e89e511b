"""Dense probes beside AdamW, on DINOv2-small's cached patches of synthetic scenes."""

import functools
import itertools
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate, mse_loss

from benchmarks.measure import once, weighed
from benchmarks.real_features import cached
from torch_aihs import LinearProbe, Pixels
from torch_aihs.display.table import Row
from torch_aihs.experiments import images

_SIZE, _PATCH = 112, 14
_N_TRAIN, _N_TEST = 800, 400
_N_CLASSES = 11
_SEEDS = range(3)
_BATCH = 16
_RATES = 3e-3, 1e-2, 3e-2
# AdamW has converged once twice as many epochs gain under this share of its score.
_GAIN = 0.005
_MOST_EPOCHS = 32


class Scenes(NamedTuple):
    maps: Tensor
    masks: Tensor
    depths: Tensor


def scenes(n: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return grey images of four garments before a floor, their masks, and their depths."""
    generator = torch.Generator().manual_seed(seed)
    draw = functools.partial(torch.randint, generator=generator)
    data = images.fashion_mnist()
    pixels = interpolate(torch.rand(n, 1, 4, 4, generator=generator), _SIZE, mode="bilinear") / 4
    masks = torch.zeros(n, _SIZE, _SIZE, dtype=torch.uint8)
    depths = torch.linspace(10, 6, _SIZE)[:, None].repeat(n, 1, _SIZE)
    for at in range(n):
        for side in draw(32, 64, (4,)).sort().values.tolist():  # the larger are nearer
            which = int(draw(len(data.pixels), ()))
            garment = interpolate(data.pixels[which, None], side, mode="bilinear")[0, 0]
            top, left = draw(_SIZE - side + 1, (2,)).tolist()
            place = slice(top, top + side), slice(left, left + side)
            is_shown = garment > 0.1
            pixels[at, 0][place][is_shown] = garment[is_shown]
            masks[at][place][is_shown] = 1 + int(data.labels[which])
            depths[at][place][is_shown] = 160 / side
    return pixels, masks, depths


def _cached_scenes(seed: int) -> Scenes:
    @torch.no_grad()
    def extract() -> dict[str, Tensor]:
        from transformers import AutoModel

        model = AutoModel.from_pretrained("facebook/dinov2-small").eval()
        pixels, masks, depths = scenes(_N_TRAIN + _N_TEST, seed)
        batches = (images.as_rgb(own, _SIZE) for own in pixels.split(50))
        patches = torch.cat([model(own).last_hidden_state[:, 1:] for own in batches])
        maps = patches.mT.unflatten(2, (_SIZE // _PATCH, -1)).contiguous()
        return {"maps": maps, "masks": masks, "depths": depths}

    return Scenes(**cached(f"scenes-{seed}", extract))


def _score(chosen: Tensor, y: Tensor) -> float:
    """Return the RMSE, or the mean IoU in points."""
    if y.is_floating_point():
        return float(mse_loss(chosen, y).sqrt())
    pairs = ((chosen == label, y == label) for label in range(_N_CLASSES))
    return 100 * statistics.mean(float((a & b).sum() / (a | b).sum()) for a, b in pairs)


def _by_adamw(maps: Tensor, y: Tensor, rate: float, epochs: int) -> tuple[float, float]:
    """Return the test score and the seconds, with a cosine schedule."""
    torch.manual_seed(0)
    is_depth = y.is_floating_point()
    head = nn.Sequential(
        nn.BatchNorm2d(maps.shape[1]),
        nn.Conv2d(maps.shape[1], 1 if is_depth else _N_CLASSES, 1),
        nn.Upsample(_SIZE, mode="bilinear"),
    ).to(maps.device)
    if is_depth:
        nn.init.constant_(head[1].bias, float(y[:_N_TRAIN].mean()))
    optimiser = torch.optim.AdamW(head.parameters(), rate, weight_decay=1e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs * _N_TRAIN // _BATCH)

    def train() -> None:
        for rows in torch.cat([torch.randperm(_N_TRAIN) for _ in range(epochs)]).split(_BATCH):
            out = head(maps[rows])
            loss = mse_loss(out[:, 0], y[rows]) if is_depth else cross_entropy(out, y[rows].long())
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()

    seconds = once(train)
    with torch.no_grad():
        out = head.eval()(maps[_N_TRAIN:])
    return _score(out[:, 0] if is_depth else out.argmax(1), y[_N_TRAIN:]), seconds


def _converged(maps: Tensor, y: Tensor) -> tuple[float, float]:
    """Return AdamW's best score, and the seconds of its shortest run that came close to that."""
    sign = -1 if y.is_floating_point() else 1
    trials = {rate: _by_adamw(maps, y, rate, 2) for rate in _RATES}
    rate = max(trials, key=lambda rate: sign * trials[rate][0])
    score, seconds = trials[rate]
    epochs = 2
    while epochs < _MOST_EPOCHS:
        epochs *= 2
        longer = _by_adamw(maps, y, rate, epochs)
        if sign * (longer[0] - score) < _GAIN * score:
            return sign * max(sign * score, sign * longer[0]), seconds
        score, seconds = longer
    return score, seconds


def _by_probe(maps: Tensor, y: Tensor, loss: str, pool: Pixels) -> tuple[float, float]:
    probe = LinearProbe(nn.Identity(), loss=loss, pool=pool, progress=False)
    loader = list(zip(maps[:_N_TRAIN].split(100), y[:_N_TRAIN].split(100), strict=True))
    seconds = statistics.median(once(lambda: probe.fit(loader)) for _ in range(3))
    scores = probe.evaluate([(maps[_N_TRAIN:], y[_N_TRAIN:])])
    return float(scores["rmse"] if y.is_floating_point() else 100 * scores["mean_iou"]), seconds


def dense(names: list[str], device: str) -> Iterator[Row]:
    """The mean IoU in points, or the RMSE, for each seed. Seconds are their mean."""
    data = [Scenes(*(part.to(device) for part in _cached_scenes(seed))) for seed in _SEEDS]
    for task, losses in {"masks": ["logistic", "squared"], "depths": ["squared"]}.items():
        methods = {"AdamW": _converged}
        for loss, pool in itertools.product(losses, [Pixels(), Pixels(256)]):
            name = f"{loss}, {pool.per_image} pixels"
            methods[name] = functools.partial(_by_probe, loss=loss, pool=pool)
        for name, method in methods.items():
            scores, times = zip(
                *(method(own.maps, getattr(own, task)) for own in data), strict=True
            )
            yield {
                "task": task,
                "method": name,
                "scores": ", ".join(f"{score:.4g}" for score in scores),
                "mean": f"{statistics.mean(scores):.4g}",
                "seconds": statistics.mean(times),
            }


def dense_memory(names: list[str], device: str) -> Iterator[Row]:
    """The peaks of a default fit and its evaluation, on a loader that makes each batch afresh."""
    maps, masks, _ = _cached_scenes(0)

    def loader(n: int) -> Iterator[tuple[Tensor, Tensor]]:
        for rows in (torch.arange(n) % len(maps)).split(50):
            yield (maps[rows] + torch.randn_like(maps[rows]) / 10).to(device), masks[rows]

    for n in (1000, 10_000):
        probe = LinearProbe(nn.Identity(), pool=Pixels(), progress=False)
        yield {
            "images": n,
            "drawn features, MB": n * Pixels().per_image * maps.shape[1] * 4 / 1e6,
            "fit, MB": weighed(functools.partial(probe.fit, loader(n)))[1],
            "evaluate, MB": weighed(functools.partial(probe.evaluate, loader(n)))[1],
        }
