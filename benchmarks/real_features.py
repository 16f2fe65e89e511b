"""Real models' features of labelled texts and images, cached in the user's cache folder.

The texts are those of Debian's `fortunes`, whose files are named for their topics.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_aihs.experiments import images

_FORTUNES = Path("/usr/share/games/fortunes")
_TOPICS = ["people", "definitions", "cookie", "computers", "songs-poems", "politics"]
_TOPICS += ["miscellaneous", "work", "science", "men-women", "zippy", "knghtbrd"]
_TEXTS_PER_TOPIC = 400
_MOST_TOKENS = 48
_BATCH = 32
_SMALL_IMAGE_SET = 4000
_STAGE_IMAGES = 50_000
# The blocks that are read.
LANGUAGE_MODELS = {
    "distilbert/distilgpt2": [1, 2, 3, 4, 5, 6],
    "HuggingFaceTB/SmolLM2-135M-Instruct": [3, 9, 15],
}


class Labelled(NamedTuple):
    """The rows are in a random order."""

    x: Tensor
    labels: Tensor


def cached(name: str, make: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_aihs"
    path = cache / f"{name.replace('/', '-')}.pt"
    if not path.is_file():
        cache.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        torch.save(make(), partial)
        partial.replace(path)
    return torch.load(path, weights_only=True)


def fortunes() -> tuple[list[str], Tensor]:
    if not _FORTUNES.is_dir():
        raise FileNotFoundError("Install Debian's fortunes, for labelled texts.")
    generator = np.random.default_rng(0)
    pairs = []
    for label, topic in enumerate(_TOPICS):
        entries = (_FORTUNES / topic).read_text(errors="replace").split("\n%\n")
        texts = [" ".join(entry.split()) for entry in entries if entry.strip()]
        pairs += [(texts[at], label) for at in generator.permutation(len(texts))[:_TEXTS_PER_TOPIC]]
    shuffled = [pairs[at] for at in generator.permutation(len(pairs))]
    return [text for text, _ in shuffled], torch.tensor([label for _, label in shuffled])


@torch.no_grad()
def _activations(name: str) -> dict[str, Tensor]:
    from transformers import AutoModel, AutoTokenizer

    blocks = LANGUAGE_MODELS[name]
    texts, labels = fortunes()
    tokenizer = AutoTokenizer.from_pretrained(name, padding_side="right")
    tokenizer.pad_token = tokenizer.eos_token
    model = AutoModel.from_pretrained(name, dtype=torch.float32).eval()
    if hasattr(model, "layers"):  # one more than is read, since the last state is normalised
        model.layers = model.layers[: max(blocks) + 1]

    order = torch.tensor([len(ids) for ids in tokenizer(texts)["input_ids"]]).argsort()
    parts: dict[str, list[Tensor]] = {}
    for rows in tqdm(order.split(_BATCH), name, unit="batch"):
        options = {"padding": True, "truncation": True, "max_length": _MOST_TOKENS}
        batch = tokenizer([texts[row] for row in rows], return_tensors="pt", **options)
        states = model(**batch, output_hidden_states=True, use_cache=False).hidden_states
        real = batch["attention_mask"].bool()[..., None]
        lengths = real.sum(1)
        for block in blocks:
            state = states[block]
            pooled = {
                "mean": (state * real).sum(1) / lengths,
                "max": state.where(real, -torch.inf).amax(1),
                "last": state[torch.arange(len(rows)), lengths[:, 0] - 1],
            }
            for pool, values in pooled.items():
                parts.setdefault(f"{block} {pool}", []).append(values)
    features = {key: torch.cat(values)[order.argsort()] for key, values in parts.items()}
    return {**features, "labels": labels}


@functools.cache
def _language_model(name: str) -> dict[str, Tensor]:
    return cached(f"fortunes-{name}", lambda: _activations(name))


def of_texts(name: str, block: int, pool: str) -> Labelled:
    saved = _language_model(name)
    return Labelled(saved[f"{block} {pool}"], saved["labels"])


def resnet() -> Labelled:
    """Of Fashion-MNIST's 60,000 training images, and then its 10,000 test images."""
    data = images.fashion_mnist()
    return Labelled(images.pretrained_features(data, "microsoft/resnet-50"), data.labels)


def resnet_stages() -> Labelled:
    """4096 features of 50,000 of those images: ResNet-50's last three stages side by side."""
    data = images.fashion_mnist()

    @torch.no_grad()
    def extract() -> dict[str, Tensor]:
        from transformers import AutoModel

        model = AutoModel.from_pretrained("microsoft/resnet-50").eval()
        parts = []
        for pixels in tqdm(data.pixels[:_STAGE_IMAGES].split(250), "ResNet-50", unit="batch"):
            batch = images.as_rgb(pixels, 64).contiguous(memory_format=torch.channels_last)
            stages = model(batch, output_hidden_states=True).hidden_states[-3:]
            means = [stage.mean((2, 3)) for stage in stages]
            parts.append(torch.cat([stages[0].amax((2, 3)), *means], dim=1))
        return {"x": torch.cat(parts)}

    return Labelled(cached("fashion-stages", extract)["x"], data.labels[:_STAGE_IMAGES])


def clusters(k: int, n: int) -> Tensor:
    """Classes of uneven size for the first n images, from five rounds of k-means on the pixels."""
    pixels = images.fashion_mnist().pixels[:n].flatten(1)
    centres = pixels[torch.randperm(n, generator=torch.Generator().manual_seed(0))[:k]]
    for _ in range(5):
        labels = torch.cat([torch.cdist(part, centres).argmin(1) for part in pixels.split(10_000)])
        sums = torch.zeros_like(centres).index_add_(0, labels, pixels)
        counts = labels.bincount(minlength=k)[:, None]
        centres = (sums / counts).where(counts > 0, centres)
    return labels.unique(return_inverse=True)[1]


def dino() -> Labelled:
    """DINOv2's class token, of the first few thousand of those images."""
    data = images.fashion_mnist()

    @torch.no_grad()
    def extract() -> dict[str, Tensor]:
        from transformers import AutoModel

        model = AutoModel.from_pretrained("facebook/dinov2-small").eval()
        batches = tqdm(data.pixels[:_SMALL_IMAGE_SET].split(_BATCH), "DINOv2", unit="batch")
        return {"x": torch.cat([model(images.as_rgb(part, 84)).pooler_output for part in batches])}

    return Labelled(cached("fashion-dinov2", extract)["x"], data.labels[:_SMALL_IMAGE_SET])


def pixels() -> Labelled:
    data = images.fashion_mnist()
    return Labelled(data.pixels.flatten(1), data.labels)
