"""Least-squares and logistic heads for PyTorch that solve their own weights."""

from torch_aihs import kernels, sketches, solvers
from torch_aihs.extraction.pixels import Pixels
from torch_aihs.extraction.sites import Input
from torch_aihs.features.feature_extractor import FeatureExtractor
from torch_aihs.features.feature_set import FeatureSet
from torch_aihs.fitting.solution import Solution
from torch_aihs.functional import lstsq
from torch_aihs.kernels.hadamard import hadamard_transform
from torch_aihs.nn.linear import AoptIHSLinear
from torch_aihs.nn.logistic import AoptIHSLogistic
from torch_aihs.probing.in_place import fit_layer
from torch_aihs.probing.probe import LinearProbe
from torch_aihs.solvers.report import ConvergenceWarning, Report
from torch_aihs.studies.result import SweepResult
from torch_aihs.studies.sweeping import sweep
from torch_aihs.tuning.search import AlphaSearch

__all__ = [
    "AlphaSearch",
    "AoptIHSLinear",
    "AoptIHSLogistic",
    "ConvergenceWarning",
    "FeatureExtractor",
    "FeatureSet",
    "Input",
    "LinearProbe",
    "Pixels",
    "Report",
    "Solution",
    "SweepResult",
    "fit_layer",
    "hadamard_transform",
    "kernels",
    "lstsq",
    "sketches",
    "solvers",
    "sweep",
]
