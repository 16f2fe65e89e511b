"""How fast work runs, from the shapes, the dtype and the backend. Nothing is ever timed."""

from typing import NamedTuple

import torch

from torch_aihs.planning.workload import Access, Workload


class Rates(NamedTuple):
    """The speeds of a machine, of which only the ratios matter."""

    gram: float  # flop/s, counting n·d²
    fused: float  # flop/s, counting 4·n·d·k
    read: float  # of a step's pass: bytes/s in a profile, and values/s for a workload
    sketch: float  # the same of the passes that make a sketch, taken together
    latency: float = 2e-4  # seconds that a step costs whatever its size
    algebra: float = 0.0  # flop/s of the d × d work, which every rank repeats
    speedup_of_16_bits: float = 1.8
    idle_targets: int = 0  # a BLAS multiplies a few targets as slowly as it would so many more


# In float32. The CPU rows are measured on two cores: Zen 5 for AVX-512, else Zen 3. The GPU row is
# from NVIDIA's figures for the A100, which lies between a T4 and an H100: 19.5 Tflop/s and
# 1.55 TB/s. A step moves each value twice, and a sketch fourteen times. Tensor cores are 8 to 16
# times as fast.
_PROFILES = {
    "avx512": Rates(gram=300e9, fused=250e9, read=22e9, sketch=8.8e9),
    "avx2": Rates(gram=100e9, fused=75e9, read=17e9, sketch=6.8e9),
    "generic": Rates(gram=32e9, fused=30e9, read=10e9, sketch=4e9),
    "torch": Rates(gram=140e9, fused=170e9, read=10e9, sketch=0.7e9, idle_targets=20),
    "gpu": Rates(16e12, 19.5e12, read=780e9, sketch=110e9, latency=3e-4, speedup_of_16_bits=12),
}
# A sketch reads the rows for their norms, and again, out of order, to hash them.
_READS_OF_SKETCH = 2.5
# A centred copy of each block doubles what a step moves.
_CENTRED_SHARE = 0.5
_COPIED_READ = 2e9  # converted or transposed block by block
_BUS_READ = 12e9  # from the host to a GPU
_DISK_READ = 1e9

# What a further pass of a backbone costs, in tokens. The GPU's figure is a guess.
_TOKENS_OF_CPU_PASS = 48
_TOKENS_OF_GPU_PASS = 2048


def rates_of(work: Workload) -> Rates:
    """Return the rates of all the ranks together."""
    profile = _PROFILES[work.backend]
    speed = 1.0 if work.precision == torch.float32 else 0.5
    # A step on tensor cores multiplies two terms.
    of_steps = profile.speedup_of_16_bits / 2 if work.is_in_half else speed
    of_gram = profile.speedup_of_16_bits if work.has_half_scatter else speed
    read = _values_per_second(work, profile) * work.n_ranks
    converted = profile.sketch * work.n_ranks / work.precision.itemsize
    return profile._replace(
        gram=profile.gram * of_gram * work.n_ranks,
        fused=profile.fused * of_steps * work.n_ranks,
        read=read,
        sketch=min(converted, read / _READS_OF_SKETCH),
        algebra=profile.fused * speed,
    )


def tokens_of_a_pass(device: torch.device | None) -> int:
    """Return how many tokens a backbone could read in the time that starting a pass takes."""
    return _TOKENS_OF_CPU_PASS if device is None or device.type == "cpu" else _TOKENS_OF_GPU_PASS


def _values_per_second(work: Workload, profile: Rates) -> float:
    if work.is_in_file:
        return _DISK_READ / work.element_size
    if work.access is not Access.IN_PLACE:
        return (_COPIED_READ if work.device.type == "cpu" else _BUS_READ) / work.element_size
    if work.is_as_stored:
        return profile.read / work.element_size
    share = _CENTRED_SHARE if work.backend in ("torch", "gpu") else 1
    # A narrower value takes as long as one of the working precision, since it is converted.
    return share * profile.read / max(work.element_size, work.precision.itemsize)
