"""How good the starting estimates are: Figure 1."""

import torch

from torch_aihs.display.table import Row
from torch_aihs.experiments.data import DISTRIBUTIONS
from torch_aihs.experiments.measures import mse
from torch_aihs.experiments.paper import design as paper
from torch_aihs.experiments.paper.design import Design, Exhibit
from torch_aihs.experiments.tracing import trace
from torch_aihs.sketches import SRHT, AOptimal, Leverage
from torch_aihs.solvers import IHS, ClassicalSketch


def figure1(design: Design) -> Exhibit:
    rows: list[Row] = []
    for name in DISTRIBUTIONS:
        for n in (2**power for power in (11, 13, 14, 16, 17) if 2**power <= design.n):
            estimates, truths = [], []
            for seed, (x, y, beta) in design.draws(name, 10, n):
                solvers = {
                    "IHS": IHS(SRHT(paper.SKETCH_SIZE // 10, seed), tol=0, max_iter=10),
                    "A-optimal rows": ClassicalSketch(AOptimal(paper.SKETCH_SIZE)),
                    "SRHT": ClassicalSketch(SRHT(paper.SKETCH_SIZE, seed)),
                    "leverage": ClassicalSketch(Leverage(paper.SKETCH_SIZE, seed)),
                }
                found = [trace(x, y, solver).iterates[-1] for solver in solvers.values()]
                estimates.append(torch.stack([*found, paper.least_squares(x, y)]))
                truths.append(beta)
            errors = mse(torch.stack(estimates), torch.stack(truths)).tolist()
            for method, error in zip([*solvers, "all rows"], errors, strict=True):
                rows.append({"data": name, "method": method, "n": n, "MSE₁": error})
    return paper.plotted("Figure 1. Estimates from 1,000 sketched rows, d = 10", rows, log_x=True)
