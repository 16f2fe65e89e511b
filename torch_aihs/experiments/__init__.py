"""The paper's data and measures, a comparison of solvers on any data, and the paper's results."""

from torch_aihs.experiments.comparison import Comparison, compare
from torch_aihs.experiments.data import simulate
from torch_aihs.experiments.measures import delta, mse, trimmed_mean
from torch_aihs.experiments.paper.study import Study

__all__ = ["Comparison", "Study", "compare", "delta", "mse", "simulate", "trimmed_mean"]
