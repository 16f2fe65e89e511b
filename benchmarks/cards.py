"""The time that a pretend GPU's operations would keep an H100 busy, by their bytes and flops."""

import torch

from tests.pretend import Counts, Work

# The flop/s and bytes/s that its libraries reach.
_FLOPS = {torch.float16: 650e12, torch.bfloat16: 650e12, "tf32": 325e12}
_OTHER_FLOPS = 50e12
_MEMORY, _BUS = 3e12, 50e9


def roof(work: Work) -> float:
    """Return the longer of an operation's times for its bytes and for its arithmetic."""
    moving = work.size / (_BUS if work.arithmetic == "bus" else _MEMORY)
    return max(work.flops / _FLOPS.get(work.arithmetic, _OTHER_FLOPS), moving)


def busy_seconds(counts: Counts) -> float:
    """Return the card's own time, as if the host always kept ahead of it."""
    return sum(map(roof, counts.work))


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
