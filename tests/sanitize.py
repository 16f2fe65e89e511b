"""Run the kernel tests on a copy of the package that g++ builds with ASan and UBSan."""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from torch_aihs.kernels.native import available_backends

ROOT = Path(__file__).parents[1]
COMPILE = ["g++", "-std=c++17", "-O1", "-g1", "-shared", "-fPIC", "-Wno-psabi"]
COMPILE += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-DAIHS_NO_UNROLL"]
AVX2 = ["-mavx2", "-mfma"]
FLAGS = {"generic": [], "avx2": AVX2, "avx512": [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512vl"]}
# Where AVX-512 cannot run, the generic library takes the shapes of its tiles.
if "avx512" not in available_backends():
    FLAGS["generic"] = ["-DAIHS_WIDE_VECTORS"]


def runtime(name):
    return subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()


def main(copy):
    for name in ("torch_aihs", "tests"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("*.so", "*.pyc"))
    shutil.copy(ROOT / "pyproject.toml", copy)
    folder = copy / "torch_aihs" / "kernels"

    def build(name):
        files = ["csrc/core.cpp", "-o", f"libcore_{name}.so"]
        subprocess.run([*COMPILE, *FLAGS[name], *files], cwd=folder, check=True)

    with ThreadPoolExecutor() as pool:
        list(pool.map(build, available_backends()[:-1]))
    # Python itself is not instrumented, and leaks on purpose.
    preloaded = f"{runtime('libasan.so')} {runtime('libstdc++.so')}"
    environment = os.environ | {"LD_PRELOAD": preloaded, "ASAN_OPTIONS": "detect_leaks=0"}
    environment |= {"OMP_WAIT_POLICY": "passive", "PYTHONPATH": str(copy), "EXPECT_KERNELS": ""}
    tests = ["-m", "pytest", "-q", "-n2", "--capture=sys", "-k", "not torch and not compiles"]
    return subprocess.call([sys.executable, *tests, "tests/kernels"], cwd=copy, env=environment)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
