"""Builds the C++ core: one plain shared library for each instruction set, each optional."""

import copy
import os
import platform
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

SOURCES = Path("torch_aihs/kernels/csrc")
COMMON = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"]
COMMON += ["-fvisibility=hidden", "-Wno-psabi", "-Wno-sign-compare"]
AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"]
INSTRUCTION_SETS: dict[str, list[str]] = {"generic": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS |= {"avx2": AVX2, "avx512": AVX512}


class BuildCore(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".so"

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []

    def build_extensions(self) -> None:
        self.parallel = len(self.extensions)
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        # The libraries share one source file, so each needs its own folder for the object.
        builder = copy.copy(self)
        builder.build_temp = str(Path(self.build_temp).with_name(f"temp.{ext.name}"))
        build_ext.build_extension(builder, ext)


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[
        Extension(
            f"torch_aihs.kernels.libcore_{name}",
            sources=[str(SOURCES / "core.cpp")],
            depends=[str(header) for header in sorted(SOURCES.glob("*.h"))],
            extra_compile_args=COMMON + flags,
            language="c++",
            optional=True,
        )
        for name, flags in INSTRUCTION_SETS.items()
    ],
    cmdclass={"build_ext": BuildCore, "bdist_wheel": AnyPythonWheel},
)
