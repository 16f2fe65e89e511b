"""NIST's certified regressions. `python -m tests.nist` prints the table in docs/accuracy.md."""

import re

import numpy as np
import scipy.linalg

from tests.reference import DATA
from torch_aihs import lstsq

NAMES = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
NAMES += [f"Wampler{number}" for number in range(1, 6)]


def load(name):
    """The design, with its column of ones, the response and the certified coefficients."""
    text = (DATA / "nist" / f"{name}.dat").read_text()
    first, last = map(int, re.search(r"Data\s+\(lines (\d+) to (\d+)\)", text).groups())
    table = np.loadtxt(text.splitlines()[first - 1 : last])
    certified = {
        int(n): float(v) for n, v in re.findall(r"^\s+B(\d+)\s+(\S+)\s+\S+\s*$", text, re.M)
    }
    x = table[:, 1:]
    x = x ** np.array(list(certified)) if x.shape[1] == 1 else np.c_[np.ones(len(x)), x]
    return x, table[:, 0], np.array(list(certified.values()))


def correct_digits(name, fit_intercept):
    """Of the worst coefficient: ours, and Householder QR's."""
    x, y, certified = load(name)
    if fit_intercept and not name.startswith("NoInt"):
        solution = lstsq(x[:, 1:], y, fit_intercept=True)
        ours = np.r_[solution.intercept.item(), solution.coef.numpy()]
    else:
        ours = lstsq(x, y).coef.numpy()
    orthogonal, upper = scipy.linalg.qr(x, mode="economic")
    householder = scipy.linalg.solve_triangular(upper, orthogonal.T @ y)
    return [-np.log10(max(np.abs(c / certified - 1).max(), 1e-15)) for c in (ours, householder)]


if __name__ == "__main__":
    print("| set | `fit_intercept=True` | a column of ones | Householder QR |\n|---|---|---|---|")
    for name in NAMES:
        digits = correct_digits(name, True)[0], *correct_digits(name, False)
        print(f"| {name} | " + " | ".join(f"{value:.1f}" for value in digits) + " |")
