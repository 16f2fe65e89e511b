"""How fast work runs, from the shapes, the dtype and the backend. Nothing is ever timed."""

from typing import NamedTuple

import torch

from torch_aihs.planning.workload import Access, Workload


class Rates(NamedTuple):
    """The speeds of a machine, of which only the ratios matter."""

    gram: float  # flop/s, counting n·d²
    fused: float  # flop/s, counting 4·n·d·k
    read: float  # bytes/s in a profile, and values/s for a workload
    latency: float = 2e-4  # seconds that a step costs whatever its size
    algebra: float = 0.0  # flop/s of the d × d work, which every rank repeats
    speedup_of_16_bits: float = 1.8


# In float32. The CPU rows are the kernels' measured rates on two cores: Zen 5 for AVX-512, else
# Zen 3. The GPU row is from NVIDIA's figures for the A100 40GB: 19.5 Tflop/s on both triangles,
# and three quarters of 1555 GB/s shared among the four times that the twins move each value. Its
# tensor cores are 16 times as fast, and a T4's 8 times.
_PROFILES = {
    "avx512": Rates(gram=300e9, fused=250e9, read=22e9),
    "avx2": Rates(gram=100e9, fused=75e9, read=17e9),
    "generic": Rates(gram=32e9, fused=30e9, read=10e9),
    "torch": Rates(gram=105e9, fused=60e9, read=2.2e9),
    "gpu": Rates(gram=9.75e12, fused=9.75e12, read=290e9, latency=3e-4, speedup_of_16_bits=8),
}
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
    return profile._replace(
        gram=profile.gram * speed * work.n_ranks,
        fused=profile.fused * speed * work.n_ranks,
        read=_bytes_per_second(work, profile) * work.n_ranks / work.element_size,
        algebra=profile.fused * speed,
    )


def tokens_of_a_pass(device: torch.device | None) -> int:
    """Return how many tokens a backbone could read in the time that starting a pass takes."""
    return _TOKENS_OF_CPU_PASS if device is None or device.type == "cpu" else _TOKENS_OF_GPU_PASS


def _bytes_per_second(work: Workload, profile: Rates) -> float:
    if work.has_centred_copy:
        return 2 * profile.read  # no pass but the first writes
    if work.is_in_file:
        return _DISK_READ
    if work.access is not Access.IN_PLACE:
        return _COPIED_READ if work.device.type == "cpu" else _BUS_READ
    # A narrower value takes as long as one of the working precision, since it is converted.
    return profile.read * min(work.element_size / work.precision.itemsize, 1)
