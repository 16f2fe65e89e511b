"""What a search for alpha hands to the rest of a fit."""

from collections.abc import Callable
from typing import NamedTuple

from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.planning.plan import Plan
from torch_aihs.rows.design import Design
from torch_aihs.solvers.aopt_ihs import HeadStart
from torch_aihs.solvers.report import AlphaCurve
from torch_aihs.tuning.bands import Bands
from torch_aihs.tuning.spectra import Spectra

# Given the least number of rows that will do and a number that is plenty, returns a search's
# predictions at the chosen alpha. Returns None if that takes a refit.
LeftOut = Callable[[float, float], Predictions | None]


class Choice(NamedTuple):
    """The penalty to solve with, and how it was found.

    Attributes:
        design: The view of the rows to solve on. It holds the Gram matrix, if the search made one.
        plan: The fit's, as the search left it.
        alphas: One for each target.
        curve: The scores, if there was a search.
        held_out: Gives held-out predictions, if the search can give them cheaply.
        head_start: The search's work, where the solver can go on from it.
        spectra: The same, for a plan that solves from the spectrum.
        bands: The weighting of the bands that each alpha goes with, if there are any.
    """

    design: Design
    plan: Plan
    alphas: list[float]
    curve: AlphaCurve | None = None
    held_out: LeftOut | None = None
    head_start: HeadStart | None = None
    spectra: Spectra | None = None
    bands: Bands | None = None
