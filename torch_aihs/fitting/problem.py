"""The rows and options of one fit, and the forms in which the solvers take them."""

import functools

import torch

from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.fitting.options import Loss, Options
from torch_aihs.inputs.data import Data
from torch_aihs.inputs.targets import count_outputs
from torch_aihs.kernels.precision import solving_dtype
from torch_aihs.planning.planner import logistic_plan
from torch_aihs.rows.design import Design
from torch_aihs.rows.statistics import Statistics, StreamedDesign
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers import AoptIHS
from torch_aihs.solvers.logistic import LogisticFit


class Problem:
    """The rows and the options. Each form is made on first use, as a tiny problem needs none."""

    def __init__(self, rows: Data | Statistics, options: Options) -> None:
        self.rows = rows
        self.options = options

    @functools.cached_property
    def design(self) -> Design:
        """The rows as the least-squares solvers take them."""
        options = self.options
        dtype = solving_dtype(options.dtype)
        if isinstance(self.rows, Statistics):
            return StreamedDesign(self.rows, dtype, options.fit_intercept, options.ranks)
        device = working_device(self.rows, options)
        return StoredDesign(
            self.rows,
            dtype,
            options.fit_intercept,
            device,
            options.ranks,
            options.progress,
            may_skip_centring=isinstance(options.solver, AoptIHS) and not options.differentiable,
        )

    @functools.cached_property
    def splitter(self) -> Splitter:
        """It finds any groups once, for the search and for the held-out predictions."""
        assert isinstance(self.rows, Data)
        loss = self.options.loss
        multilabel = None if loss is Loss.SQUARED else loss is Loss.SIGMOID
        return Splitter(self.rows, self.options.ranks, multilabel)

    @functools.cached_property
    def logistic(self) -> LogisticFit:
        """The rows as Newton's method takes them."""
        assert isinstance(self.rows, Data)
        return logistic_fit(self.rows, self.options)


def working_device(rows: Data | Statistics, options: Options) -> torch.device:
    """Return the rows' own device, or for rows on the host, that of the options."""
    if isinstance(rows, Statistics):
        return rows.products.device
    if rows.x.is_cpu and options.device is not None:
        return options.device
    return rows.x.device


def logistic_fit(data: Data, options: Options) -> LogisticFit:
    assert isinstance(options.solver, AoptIHS)
    ranks = options.ranks
    is_softmax = options.loss is Loss.SOFTMAX
    varying, counts = count_outputs(data, is_softmax, options.fit_intercept, ranks)
    dtype = solving_dtype(options.dtype)
    device = working_device(data, options)
    design = StoredDesign(
        varying, dtype, options.fit_intercept, device, ranks, progress=False, may_skip_centring=True
    )
    shows_progress = options.progress and ranks.rank == 0
    plan = logistic_plan(design.workload(), options.request())
    return LogisticFit(design, counts, is_softmax, options.solver, plan, shows_progress)
