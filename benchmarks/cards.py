"""A roofline estimate of the time that a pretend GPU's operations would take on real cards."""

import torch

from tests.pretend import Counts, Work

# Dense flop/s with float32 sums, and bytes/s. They are NVIDIA's peaks, but for the H100, whose
# rates are those that its libraries reach. A T4 has no TF32.
_RATES = [torch.float16, "tf32", torch.float32, torch.float64, "memory", "bus"]
CARDS = {
    "H100": dict(zip(_RATES, [650e12, 325e12, 50e12, 50e12, 3e12, 50e9], strict=True)),
    "T4": dict(zip(_RATES, [65e12, 8.1e12, 8.1e12, 0.25e12, 320e9, 16e9], strict=True)),
    "RTX 4090": dict(zip(_RATES, [165e12, 82.6e12, 82.6e12, 1.29e12, 1008e9, 32e9], strict=True)),
}
# Assumed seconds: for the host to issue an operation, to learn of a result, and the least that an
# operation takes on the card.
_LAUNCH, _READ, _LEAST = 8e-6, 20e-6, 2e-6


def roof(work: Work, card: str = "H100") -> float:
    """Return the longer of an operation's times for its bytes and for its arithmetic."""
    rates = CARDS[card]
    arithmetic = torch.float16 if work.arithmetic == torch.bfloat16 else work.arithmetic
    moving = work.size / rates["bus" if arithmetic == "bus" else "memory"]
    return max(work.flops and work.flops / rates[arithmetic], moving)


def busy_seconds(counts: Counts) -> float:
    """Return the H100's own time, as if the host always kept ahead of it."""
    return sum(map(roof, counts.work))


def seconds(counts: Counts, card: str) -> float:
    """Return the time with the host's share, which runs ahead of the card until it must wait."""
    host = device = 0.0
    for work in counts.work:
        host += _LAUNCH
        device = max(device, host) + max(roof(work, card), _LEAST)
        host = device + _READ if work.waits else host
    return max(host, device)


def plain_pass(n: int, d: int, k: int) -> float:
    """Return the H100's time for two products with a two-term operand, and four n × k sweeps."""
    x = 2 * n * d
    forward = Work(4 * n * d * k, torch.float16, x + 8 * n * k, False)
    backward = Work(4 * n * d * k, torch.float16, x + 4 * n * k, False)
    return roof(forward) + roof(backward) + 4 * roof(Work(0, torch.float32, 4 * n * k, False))


def rival(n: int, d: int, k: int) -> float:
    """Return its time for a Gram matrix of float16 rows, a read for their means, and two passes."""
    gram = Work(2 * n * d * d, torch.float16, 2 * n * d, False)
    return roof(gram) + roof(gram._replace(flops=0)) + 2 * plain_pass(n, d, k)
