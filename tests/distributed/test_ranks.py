"""Several processes on loopback. Every wait has a deadline, so no test can hang."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LOOPBACK = {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}


def launch(scenario, size, folder):
    command = [sys.executable, "-m", "tests.distributed.scenarios", scenario, str(folder / "store")]
    options = {"cwd": ROOT, "env": os.environ | LOOPBACK, "text": True, "stderr": subprocess.PIPE}
    ranks = [subprocess.Popen([*command, str(r), str(size)], **options) for r in range(size)]
    try:
        errors = [process.communicate(timeout=240)[1] for process in ranks]
    finally:
        for process in ranks:
            process.kill()
    assert not any(process.returncode for process in ranks), "\n".join(errors)


@pytest.mark.parametrize(
    ("scenario", "size"),
    [
        ("agreement", 3),  # one of which has no rows
        ("faults", 3),
        pytest.param("agreement", 2, marks=pytest.mark.slow),
        pytest.param("faults", 2, marks=pytest.mark.slow),
    ],
)
def test_ranks(scenario, size, tmp_path):
    launch(scenario, size, tmp_path)


def test_the_torchrun_example(tmp_path):
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command += [str(ROOT / "examples" / "torchrun_probe.py")]
    run = subprocess.run(
        command, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=240
    )
    assert run.returncode == 0, run.stderr
    assert "of 4,001 rows" in run.stdout
    assert float(run.stdout.split("accuracy ")[1]) > 0.8
