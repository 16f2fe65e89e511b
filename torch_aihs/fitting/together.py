"""Fits of many narrow matrices to the same classes, whose alphas are all chosen by one search."""

import dataclasses
import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.fitting.held_out import HeldOut
from torch_aihs.fitting.options import Loss, Options
from torch_aihs.fitting.path import Fit, fit, refit
from torch_aihs.fitting.problem import working_device
from torch_aihs.inputs.data import Data
from torch_aihs.kernels.precision import has_float64
from torch_aihs.planning import planner
from torch_aihs.planning.retries import within_memory
from torch_aihs.tuning.episodes import Chosen, Episodes
from torch_aihs.tuning.scoring import SCALE_FREE, name_of
from torch_aihs.tuning.search import Automatic
from torch_aihs.tuning.validators import SOLVED_ROWS, name_of_leaving_out


def fit_together(problems: list[Data], options: Options) -> list[Fit | None]:
    """Return what `fit` would for each problem, or None for one that it must fit by itself.

    The problems differ only in the values of x.
    """
    fits: list[Fit | None] = [None] * len(problems)
    if len(problems) < 2 or not _can_share_search(problems[0], options):
        return fits
    first = problems[0]
    n, d = first.x.shape
    splitters = [Splitter(data, options.ranks) for data in problems]
    for places in _with_like_groups(splitters):
        groups = splitters[places[0]].groups
        if len(groups) < 2 or groups.sizes.max() > SOLVED_ROWS:
            continue
        size = planner.problems_per_search(n, d, first.n_targets, first.x.device)
        for start in range(0, len(places), size):
            batch = places[start : start + size]
            search = functools.partial(_search, [splitters[place] for place in batch])
            chosen = within_memory(search, first.x.device, (n, d, first.n_targets), True)
            for place, own in zip(batch, chosen, strict=True):
                if own.is_settled:
                    splitters[place].groups = groups
                    fits[place] = _solved(splitters[place], options, own)
    return fits


def _can_share_search(data: Data, options: Options) -> bool:
    device = data.x.device
    is_default = options.loss is Loss.SQUARED and isinstance(options.alpha, Automatic)
    is_plain = options.validation is None and options.ranks.size == 1 and options.fit_intercept
    is_here = working_device(data, options) == device and has_float64(device)
    has_plain_classes = data.y.ndim == 1 and data.weight is None and not data.x.is_sparse
    if not (is_default and is_plain and is_here and has_plain_classes):
        return False
    return planner.searches_together(*data.x.shape) and len(data.y.unique()) < len(data.y)


def _with_like_groups(splitters: list[Splitter]) -> Iterator[list[int]]:
    """Sort the problems by the groups that their rows have, or are found to have."""
    places: dict[bytes, list[int]] = {}
    for place, splitter in enumerate(splitters):
        ids = splitter.grouping.ids
        places.setdefault(b"" if ids is None else ids.cpu().numpy().tobytes(), []).append(place)
    yield from places.values()


def _search(splitters: list[Splitter]) -> list[Chosen]:
    """Features that are not finite become constant, which leaves them to a fit that names them."""
    data = splitters[0].data
    x = torch.stack([splitter.data.x for splitter in splitters])
    is_finite = x.flatten(1).sum(1, dtype=torch.promote_types(x.dtype, torch.float32)).isfinite()
    x.masked_fill_(~is_finite[:, None, None], 0)
    return Episodes(x, data.n_targets).ridge_choices(data.y, splitters[0].groups)


def _solved(splitter: Splitter, options: Options, chosen: Chosen) -> Fit:
    data = splitter.data
    alphas = [chosen.alpha] * data.n_targets
    solution = fit(data, dataclasses.replace(options, alpha=alphas)).solution
    method = name_of_leaving_out(splitter.groups)
    curve = chosen.scores.curve(chosen.grid, method, name_of(SCALE_FREE, ""), [chosen.alpha])
    report = dataclasses.replace(
        solution.report,
        alpha_curve=curve,
        plan=solution.report.plan and solution.report.plan._replace(search="spectrum"),
        notes=(*splitter.grouping.notes, *solution.report.notes),
    )
    left_out = functools.partial(_left_out, splitter, chosen.left_out)
    held_out = HeldOut(splitter, options, chosen.alpha, left_out, refit)
    return Fit(dataclasses.replace(solution, report=report), held_out)


def _left_out(
    splitter: Splitter, outputs: Tensor, least: float, plenty: float
) -> Predictions | None:
    groups = splitter.groups
    rows = groups.local_rows(groups.drawn(torch.tensor(plenty / groups.n_rows, device="cpu")))
    found = splitter.predictions(
        [Predictions.of(outputs[rows], splitter.data.y.cpu()[rows], rows=rows)]
    )
    return found and found._replace(folds=found.groups)
