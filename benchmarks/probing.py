"""Whole probes, with their backbones."""

from collections.abc import Iterator
from typing import Any

import torch

from benchmarks.measure import interleaved, once, weighed
from torch_aihs import LinearProbe
from torch_aihs.display.table import Row
from torch_aihs.experiments import images

_EXAMPLES, _BATCH = 2048, 64


def checks(names: list[str], device: str) -> Iterator[Row]:
    """What the checks add to a fit. They run once, so one batch measures them most closely."""
    from transformers import AutoModel

    data, generator = images.load_images(), torch.Generator().manual_seed(0)
    labels = data.labels[:_EXAMPLES].split(_BATCH)

    def pictures(size: int) -> list[Any]:
        return [images.as_rgb(part, size) for part in data.pixels[:_EXAMPLES].split(_BATCH)]

    def sentences() -> list[Any]:
        lengths = torch.randint(8, 65, (_EXAMPLES, 1), generator=generator)
        masks = (torch.arange(64) < lengths).long()
        ids = torch.randint(1000, 20_000, masks.shape, generator=generator) * masks
        pairs = zip(ids.split(_BATCH), masks.split(_BATCH), strict=True)
        return [{"input_ids": part, "attention_mask": mask} for part, mask in pairs]

    inputs = {
        "microsoft/resnet-50": pictures(64),
        "facebook/dinov2-small": pictures(112),
        "sentence-transformers/all-MiniLM-L6-v2": sentences(),
    }
    for name, batches in inputs.items():
        backbone = AutoModel.from_pretrained(name).to(device)
        yield {"backbone": name, **_cost(backbone, list(zip(batches, labels, strict=True)))}


def memory(names: list[str], device: str) -> Iterator[Row]:
    """The peak of a default probe, on a loader that makes each batch afresh."""
    n, d, generator = 1_000_000, 512, torch.Generator().manual_seed(0)
    batches = (torch.randn(250, d, generator=generator) for _ in range(n // 250))
    loader = ((x.to(device), x[:, :10].argmax(1)) for x in batches)
    peak = weighed(lambda: LinearProbe(torch.nn.Identity(), progress=False).fit(loader))[1]
    yield {"rows": n, "features": d, "their MB": n * d * 4 / 1e6, "peak MB": peak}


def _cost(backbone: torch.nn.Module, loader: list[Any]) -> Row:
    def fit(batches: list[Any], check: bool) -> None:
        LinearProbe(backbone, check=check, progress=False).fit(batches)

    one = interleaved({"on": lambda: fit(loader[:1], True), "off": lambda: fit(loader[:1], False)})
    whole, added = once(lambda: fit(loader, True)), one["on"] - one["off"]
    return {"fit, s": whole, "checks, s": added, "share, %": 100 * added / whole}
