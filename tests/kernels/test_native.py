"""Nothing that Python can pass takes the core outside a tensor. Also run under the sanitizers."""

import os
import platform
import re
import types
from pathlib import Path

import pytest
import torch

from tests.kernels.test_passes import F32, F64, assert_close, make_block, run_fused, zeros
from torch_aihs import lstsq
from torch_aihs.kernels import backend, native
from torch_aihs.kernels.block import Mixture
from torch_aihs.kernels.compiled import CompiledPasses
from torch_aihs.kernels.native import available_backends
from torch_aihs.kernels.portable import TorchPasses

fused, mix = CompiledPasses().fused, CompiledPasses().mix


def misaligned(n, d):
    memory = bytearray(4 * n * d + 1)
    x = torch.frombuffer(memory, dtype=F32, offset=1).view(n, d)
    memory[1:] = torch.randn(n, d).numpy().tobytes()
    return x


LAYOUTS = {
    "tight": torch.randn,
    "transposed": lambda n, d: torch.randn(d, n).T,
    "stepped": lambda n, d: torch.randn(3 * n, 2 * d)[::3, ::2],
    "one row expanded": lambda n, d: torch.randn(1, d).expand(n, d),
    "one number expanded": lambda n, d: torch.randn(1, 1).expand(n, d),
    "overlapping": lambda n, d: torch.randn(n + d - 1).as_strided((n, d), (1, 1)),
    "negated view": lambda n, d: torch.randn(n, d)._neg_view(),
    "integer": lambda n, d: torch.randint(9, (n, d), dtype=torch.uint8),
    "misaligned": misaligned,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n", "d"), [(1, 1), (128, 15), (256, 17), (131, 33)])
def test_any_layout_is_read_correctly(compiled, layout, n, d):
    block = make_block(n, d, 2)._replace(x=LAYOUTS[layout](n, d))
    coef = torch.randn(d, 2, dtype=F64).T
    clean = block._replace(x=block.x.clone().double(), dtype=F64)
    expected = run_fused(TorchPasses().fused, clean, coef, zeros(2))[0]
    assert_close(run_fused(fused, block, coef, zeros(2))[0], expected, F32)


@pytest.mark.parametrize("field", ["y", "weight", "x_shift"])
def test_a_short_input_is_refused(compiled, field):
    block = make_block(20, 8, 2)
    block = block._replace(**{field: getattr(block, field)[:-1]})
    with pytest.raises(ValueError, match="needs CPU data of shape"):
        run_fused(fused, block, zeros(2, 8), zeros(2))


@pytest.mark.parametrize("products", [zeros(2, 7), zeros(2, 8).float(), zeros(1, 8).expand(2, 8)])
def test_an_output_that_cannot_hold_the_result_is_refused(compiled, products):
    with pytest.raises(ValueError, match="kernel"):
        fused(make_block(20, 8, 2), zeros(2, 8), zeros(2), products)


def test_a_freed_storage_is_refused(compiled):
    block = make_block(20, 8, 2)
    block.x.untyped_storage().resize_(16)
    with pytest.raises(ValueError, match="storage holds 16"):
        run_fused(fused, block, zeros(2, 8), zeros(2))


def test_indices_out_of_range_touch_nothing(compiled):
    block = make_block(20, 8, 2)._replace(y=torch.full((20,), 2**40), y_shift=zeros(2))
    rows = mix(block, Mixture(torch.tensor([[-1, 20, 2**62], [0, 1, 2]]), zeros(2, 3) + 1))
    assert not rows[0].any()
    assert not rows[1, 9:].any()


def test_the_variable_forces_a_backend(kernels):
    assert backend() == kernels


def test_an_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("TORCH_AIHS_KERNELS", "sse")
    with pytest.raises(ValueError, match=r"TORCH_AIHS_KERNELS='sse'.*choose from"):
        backend()


@pytest.mark.skipif(not os.environ.get("EXPECT_KERNELS"), reason="EXPECT_KERNELS is not set")
def test_every_kernel_was_built_and_those_that_this_cpu_can_run_load():
    """An install goes on without a library that fails to compile, so CI must ask."""
    capability = torch.backends.cpu.get_cpu_capability()
    runnable = {"AVX512": ["avx512", "avx2"], "AVX2": ["avx2"]}.get(capability, [])
    assert {*runnable, "generic"} <= set(available_backends())
    for name in ["avx2", "avx512"] if platform.machine() == "x86_64" else []:
        assert Path(native.__file__).with_name(f"libcore_{name}.so").is_file()


@pytest.fixture
def installed(monkeypatch):
    """Describes another installation, for which the default backend is then chosen afresh."""

    def describe(built, system="linux", capability="AVX2", has_threads=True):
        monkeypatch.delenv("TORCH_AIHS_KERNELS", raising=False)
        monkeypatch.setattr(native, "available_backends", lambda: (*built, "torch"))
        monkeypatch.setattr(native, "_path_of", lambda name: Path("absent"))
        monkeypatch.setattr(native, "sys", types.SimpleNamespace(platform=system))
        monkeypatch.setattr(native, "_torch_threads", lambda: 1 if has_threads else None)
        monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)

    native._cpu_features()  # cached, from the real library
    monkeypatch.setattr(native, "_load", native._load.__wrapped__)
    monkeypatch.setattr(native, "_default", native._default.__wrapped__)
    return describe


@pytest.mark.parametrize(
    ("machine", "expected"),
    [
        ((["avx2", "generic"],), "avx2"),
        ((["avx2", "generic"], "darwin"), "avx2"),
        ((["avx2", "generic"], "darwin", "AVX2", False), "torch"),
        ((["generic"], "darwin", "DEFAULT"), "torch"),
        ((["generic"], "linux", "AVX2"), "torch"),
        ((["generic"], "linux", "DEFAULT"), "generic"),
        (([],), "torch"),
    ],
)
def test_the_default_is_never_a_backend_that_loses_to_torch(installed, machine, expected):
    installed(*machine)
    assert backend() == expected


def test_kernels_are_missing_only_if_none_was_built_and_no_backend_was_forced(
    installed, monkeypatch
):
    installed(["generic"], capability="AVX2")  # built, but slower than torch
    assert backend() == "torch"
    assert not native.is_missing_kernels()
    installed([])
    assert native.is_missing_kernels()
    monkeypatch.setenv("TORCH_AIHS_KERNELS", "torch")
    assert not native.is_missing_kernels()


def test_a_large_fit_says_that_no_kernel_was_built(installed):
    installed([])
    x = torch.randn(2**17, 32)
    assert "no kernel was compiled" in str(lstsq(x, x[:, 0]).report)
    assert lstsq(x[:30_000], x[:30_000, 0]).report.notes == ()


def test_a_library_that_does_not_load_is_not_called_unbuilt(installed, monkeypatch, tmp_path):
    installed([])
    (path := tmp_path / "libcore_generic.so").write_bytes(b"not a library")
    monkeypatch.setattr(native, "_path_of", lambda name: path)
    assert re.search("was compiled, but does not load.*too short", native.backend_reason())


@pytest.mark.skipif(platform.system() != "Linux", reason="names Linux's libraries")
def test_the_kernels_run_on_torchs_threads_and_bring_no_runtime_of_their_own(compiled):
    assert native._torch_threads()
    library = Path(native.__file__).with_name(f"libcore_{compiled}.so").read_bytes()
    assert not re.search(rb"lib[gi]?omp\d*\.so", library)
