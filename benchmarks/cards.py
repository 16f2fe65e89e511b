"""A roofline estimate of the time that a pretend GPU's operations would take on real cards."""

import torch

from tests.pretend import Counts

# NVIDIA's published peaks: dense flop/s with float32 sums, and bytes/s. A T4 has no TF32.
_RATES = [torch.float16, "tf32", torch.float32, torch.float64, "memory", "bus"]
CARDS = {
    "A100": dict(zip(_RATES, [312e12, 156e12, 19.5e12, 9.7e12, 1555e9, 32e9], strict=True)),
    "T4": dict(zip(_RATES, [65e12, 8.1e12, 8.1e12, 0.25e12, 320e9, 16e9], strict=True)),
    "RTX 4090": dict(zip(_RATES, [165e12, 82.6e12, 82.6e12, 1.29e12, 1008e9, 32e9], strict=True)),
}
# Assumed seconds: for the host to issue an operation, to learn of a result, and the least that an
# operation takes on the card.
_LAUNCH, _READ, _LEAST = 8e-6, 20e-6, 2e-6


def seconds(counts: Counts, card: str) -> float:
    """The host runs ahead of the card until it reads. Each operation runs at its own roof."""
    rates, host, device = CARDS[card], 0.0, 0.0
    for flops, arithmetic, size, waits in counts.work:
        moving = size / rates["bus" if arithmetic == "bus" else "memory"]
        host += _LAUNCH
        device = max(device, host) + max(flops and flops / rates[arithmetic], moving, _LEAST)
        host = device + _READ if waits else host
    return max(host, device)
