"""The cost model: a pure function of shapes, dtype and backend, never of a stopwatch."""

import math
from typing import NamedTuple

import torch

from torch_aihs.kernels import native
from torch_aihs.problem.problem import Problem


class Profile(NamedTuple):
    """Rates in float32. Only their ratios matter."""

    gram: float  # flop/s, counting n·d²
    fused: float  # flop/s, counting 4·n·d·k
    read: float  # bytes/s
    float64: float = 0.5  # the share of the flop rates that float64 reaches
    latency: float = 2e-4  # seconds that a step costs whatever its size


# The CPU rows are the kernels' measured rates on two cores: Zen 5 for AVX-512, else Zen 3. The GPU
# row is from NVIDIA's figures for the A100 40GB: half of 19.5 Tflop/s, and three quarters of
# 1555 GB/s shared among the four times that the twins move each value.
PROFILES = {
    "avx512": Profile(gram=300e9, fused=250e9, read=22e9),
    "avx2": Profile(gram=100e9, fused=75e9, read=17e9),
    "generic": Profile(gram=32e9, fused=30e9, read=10e9),
    "torch": Profile(gram=63e9, fused=30e9, read=2.2e9),
    "gpu": Profile(gram=9.75e12, fused=9.75e12, read=290e9, latency=1e-3),
}
_BFLOAT16_SPEEDUP = 1.8
_COPIED_READ = 2e9  # converted or transposed block by block
_BUS_READ = 12e9  # from the host to a GPU
_DISK_READ = 1e9


class Plan(NamedTuple):
    remainder: str
    sketch_size: int
    in_bfloat16: bool


class CostModel(NamedTuple):
    n: int
    d: int
    k: int
    tol: float
    gram_rate: float
    fused_rate: float
    read_seconds: float
    latency: float
    has_bfloat16: bool
    n_ranks: int
    holds_exact_scatter: bool

    def steps(self, plan: Plan) -> float:
        """The error falls by about √(d/m) a step, and faster as m nears n."""
        if plan.remainder == "exact":
            return 2 if plan.in_bfloat16 else 0.3
        rate = math.sqrt(self.d / plan.sketch_size * (1 - plan.sketch_size / self.n))
        return max(math.log(self.tol / rate) / math.log(rate), 1) if rate < 1 else math.inf

    def seconds(self, plan: Plan) -> float:
        d, k, read = self.d, self.k, self.read_seconds
        rate = self.gram_rate * (_BFLOAT16_SPEEDUP if plan.in_bfloat16 else 1)
        gram = plan.sketch_size / self.n_ranks * d * (d + 2 * k) / rate
        multiply = 4 * self.n / self.n_ranks * d * k / self.fused_rate
        solve = 8 * d * d * max(k, 4) / self.fused_rate
        step = math.hypot(read, multiply) + solve + self.latency
        if plan.remainder == "exact":
            return read + gram + (self.steps(plan) + 1) * step
        return 2.5 * read + gram + (self.steps(plan) + 2) * step

    def best(self, remainder: str, sketch_size: int | None) -> Plan:
        roundings = (False, True) if self.has_bfloat16 else (False,)
        exact = [Plan("exact", self.n, rounded) for rounded in roundings]
        # One size for each number of rows that can share a bucket.
        shares = {round(1.25**power) for power in range(3, 50)}
        sizes = [self.n // share + selected_rows(self.n // share, self.d) + 1 for share in shares]
        sizes = [size for size in sizes if 3 * self.d <= size < self.n] or [min(3 * self.d, self.n)]
        sizes = sizes if sketch_size is None else [sketch_size]
        sketched = [Plan("sketch", size, self.has_bfloat16) for size in sizes if size < self.n]
        either = remainder == "auto" and sketch_size is None
        if remainder == "exact" or not sketched or (either and self.holds_exact_scatter):
            return min(exact, key=self.seconds)
        return min(exact + sketched if either else sketched, key=self.seconds)


def selected_rows(sketch_size: int, n_features: int) -> int:
    """How many of a sketch's rows are A-optimal ones. Past d, more of them gain little."""
    return min(sketch_size // 4, max(n_features, 128))


def cost_model(problem: Problem, tol: float) -> CostModel:
    source, x = problem.source, problem.source.data.x
    on_cpu = source.device.type == "cpu"
    profile = PROFILES[native.backend() if on_cpu else "gpu"]
    in_float32 = problem.working_dtype == torch.float32
    share = 1 if in_float32 else profile.float64
    if source.mapped:
        read = _DISK_READ
    elif source.in_place:
        read = profile.read * min(x.element_size() / problem.working_dtype.itemsize, 1)
    else:
        read = _COPIED_READ if on_cpu else _BUS_READ
    n, d = problem.n_stored, problem.n_features
    return CostModel(
        n=n,
        d=d,
        k=problem.n_targets,
        tol=max(tol, torch.finfo(problem.working_dtype).eps),
        gram_rate=profile.gram * share,
        fused_rate=profile.fused * share,
        read_seconds=n / problem.ranks.size * d * x.element_size() / read,
        latency=profile.latency,
        has_bfloat16=in_float32 and native.has_bfloat16(source.device),
        n_ranks=problem.ranks.size,
        holds_exact_scatter=problem.holds_exact_scatter,
    )
