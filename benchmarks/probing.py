"""Whole probes, with their backbones."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import torch

from benchmarks import real_features
from benchmarks.measure import interleaved, once, weighed
from torch_aihs import FeatureExtractor, FeatureSet, Input, LinearProbe, sweep
from torch_aihs.display.table import Row
from torch_aihs.experiments import images

_EXAMPLES, _BATCH = 2048, 64
_RACED_EXAMPLES = 512
_LANGUAGE_MODEL = "distilbert/distilgpt2"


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


def extraction(names: list[str], device: str) -> Iterator[Row]:
    """A whole default probe, against a loop that only extracts."""
    from transformers import AutoModel, AutoModelForCausalLM, AutoTokenizer

    texts, topics = real_features.fortunes()
    tokenizer = AutoTokenizer.from_pretrained(_LANGUAGE_MODEL)
    tokenizer.pad_token = tokenizer.eos_token
    options = {"padding": True, "truncation": True, "max_length": 80, "return_tensors": "pt"}
    loader = [
        (
            dict(tokenizer(texts[start : start + 32], **options).to(device)),
            topics[start : start + 32],
        )
        for start in range(0, _RACED_EXAMPLES, 32)
    ]
    model = AutoModelForCausalLM.from_pretrained(_LANGUAGE_MODEL).to(device)

    def text_loop(blocks: slice) -> None:
        for inputs, _ in loader:
            states = model(**inputs, output_hidden_states=True, use_cache=False).hidden_states
            mask = inputs["attention_mask"][..., None]
            [(state * mask).sum(1) / mask.sum(1) for state in states[blocks]]

    for probed, layers, blocks in (
        ("all blocks", "all", slice(1, 7)),
        ("block 2 of 6", 1, slice(2, 3)),
    ):
        probe = LinearProbe(model, layers=layers, skip_first=1, progress=False)
        yield _race("DistilGPT-2", probed, functools.partial(text_loop, blocks), probe, loader)

    data = images.load_images()
    pixels = [
        images.as_rgb(part, 112).to(device) for part in data.pixels[:_RACED_EXAMPLES].split(32)
    ]
    pictures = list(zip(pixels, data.labels[:_RACED_EXAMPLES].split(32), strict=True))
    vision = AutoModel.from_pretrained("facebook/dinov2-small").to(device)

    def image_loop() -> None:
        for part in pixels:
            vision(part).last_hidden_state.mean(1)

    yield _race(
        "DINOv2-small", "the output", image_loop, LinearProbe(vision, progress=False), pictures
    )


def _race(
    backbone: str, probed: str, loop: Callable[[], None], probe: LinearProbe, loader: list[Any]
) -> Row:
    seconds = interleaved({"loop": torch.no_grad()(loop), "probe": lambda: probe.fit(loader)})
    times = {"loop, s": seconds["loop"], "probe, s": seconds["probe"]}
    return {
        "backbone": backbone,
        "probed": probed,
        **times,
        "÷ ours": seconds["loop"] / seconds["probe"],
    }


def sweeps(names: list[str], device: str) -> Iterator[Row]:
    """Of DistilGPT-2's six blocks, with 1,600 texts to fit and 800 to score."""
    blocks = {str(at): real_features.of_texts(_LANGUAGE_MODEL, at, "mean") for at in range(1, 7)}
    features = FeatureSet(
        {name: own.x.to(device) for name, own in blocks.items()}, blocks["1"].labels
    )
    train, test = features[:2400].split(1 / 3)
    run = functools.partial(sweep, progress=False)
    plain = functools.partial(run, train, test)
    trains, tests = zip(*(features[at::4].split(0.3) for at in range(4)), strict=True)
    probe = LinearProbe(torch.nn.Identity(), device=device, progress=False)
    # Each call, and what it is set beside.
    calls = {
        "permutations=199": (functools.partial(plain, permutations=199), plain),
        "shots=[1, 2, 4, 8, 16]": (functools.partial(plain, shots=[1, 2, 4, 8, 16]), plain),
        "folds=5": (lambda: run(train, folds=5), lambda: run(train)),
        "4 × 4 transfer": (
            lambda: run(dict(enumerate(trains)), dict(enumerate(tests))),
            lambda: [probe.fit(own) for own in trains],
        ),
    }
    for name, (call, baseline) in calls.items():
        seconds = interleaved({"call": call, "baseline": baseline}, rounds=3)
        ratio = seconds["call"] / seconds["baseline"]
        yield {"sweep": name, "seconds": seconds["call"], "÷ its baseline": ratio}


def heads(names: list[str], device: str) -> Iterator[Row]:
    """DistilGPT-2's 72 attention heads at each text's last token, beside a loop of scikit-learn."""
    from sklearn.linear_model import RidgeClassifierCV
    from transformers import AutoModel, AutoTokenizer

    texts, topics = real_features.fortunes()
    tokenizer = AutoTokenizer.from_pretrained(_LANGUAGE_MODEL)
    extractor = FeatureExtractor(
        AutoModel.from_pretrained(_LANGUAGE_MODEL),
        Input("h.*.attn.c_proj", heads=12),
        "last",
        tokenizer=functools.partial(tokenizer, truncation=True, max_length=48),
    )
    extracted = extractor.extract([texts[start : start + 32] for start in range(0, 2400, 32)])
    for n, k in ((600, 2), (2400, 2), (600, 12), (2400, 12)):
        y = topics[:n] * k // 12
        features = extracted[:n].with_labels(y)
        probe = LinearProbe(torch.nn.Identity(), device=device, progress=False).fit(features)
        grids = {name: head.report.alpha_curve.alphas for name, head in probe.heads.items()}

        def loop(grids: dict[str, Any], features: FeatureSet = features) -> None:
            for name, x in features.features.items():
                RidgeClassifierCV(grids[name]).fit(x.numpy(), features.labels["y"].numpy())

        seconds = interleaved(
            {
                "ours": functools.partial(probe.fit, features),
                "our grid": functools.partial(loop, {it: grids[it].numpy() for it in grids}),
                "its three alphas": functools.partial(loop, dict.fromkeys(grids, (0.1, 1, 10))),
            }
        )
        ours = seconds.pop("ours")
        ratios = {f"{name} ÷ ours": spent / ours for name, spent in seconds.items()}
        yield {"texts": n, "classes": k, "ours, s": ours, **ratios}


def memory(names: list[str], device: str) -> Iterator[Row]:
    """The peak of a default probe, on a loader that makes each batch afresh."""
    n, d, generator = 1_000_000, 512, torch.Generator().manual_seed(0)
    batches = (torch.randn(250, d, generator=generator) for _ in range(n // 250))
    loader = ((x.to(device), x[:, :10].argmax(1)) for x in batches)
    peak = weighed(lambda: LinearProbe(torch.nn.Identity(), progress=False).fit(loader))[1]
    size = {"rows": n, "features": d, "their MB": n * d * 4 / 1e6}
    yield {"call": "a probe", **size, "peak MB": peak}
    batches = (torch.randn(250, d, generator=generator) for _ in range(n // 250))
    extractor = FeatureExtractor(torch.nn.Identity(), progress=False)
    with tempfile.TemporaryDirectory() as folder:
        peak = weighed(lambda: len(extractor.extract(batches, folder)))[1]
    yield {"call": "into a folder", **size, "peak MB": peak}


def _cost(backbone: torch.nn.Module, loader: list[Any]) -> Row:
    def fit(batches: list[Any], check: bool) -> None:
        LinearProbe(backbone, check=check, progress=False).fit(batches)

    one = interleaved({"on": lambda: fit(loader[:1], True), "off": lambda: fit(loader[:1], False)})
    whole, added = once(lambda: fit(loader, True)), one["on"] - one["off"]
    return {"fit, s": whole, "checks, s": added, "share, %": 100 * added / whole}
