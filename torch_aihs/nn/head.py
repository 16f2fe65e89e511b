"""What the heads share: an `nn.Linear` that checks a fit's arguments and takes its answer."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.fitting.options import (
    Alpha,
    Loss,
    Options,
    Validation,
    check_alpha_and_solver,
    check_options,
    require_agreement,
)
from torch_aihs.fitting.path import fit
from torch_aihs.fitting.solution import Solution
from torch_aihs.inputs.arrays import ArrayLike
from torch_aihs.inputs.columns import Columns
from torch_aihs.inputs.data import check_data
from torch_aihs.inputs.groups import GroupIds
from torch_aihs.kernels.interrupts import completely
from torch_aihs.planning.refusals import require_room
from torch_aihs.solvers import Solver
from torch_aihs.solvers.report import Report
from torch_aihs.tuning.search import AlphaSearch


class Head(nn.Linear):
    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
        loss: Loss,
        alpha: Alpha,
        solver: Solver | None,
    ) -> None:
        n_alphas = 1 if isinstance(alpha, int | float) else out_features  # one number needs no list
        check_alpha_and_solver(loss, alpha, solver, n_alphas)
        require_constant(alpha)
        super().__init__(in_features, out_features, bias, device, dtype)
        # An nn.Parameter would join the state_dict, which must stay that of nn.Linear.
        self.alpha = alpha.detach() if isinstance(alpha, Tensor) else alpha
        self.solver = solver
        self.report: Report | None = None

    def extra_repr(self) -> str:
        text = f"{super().extra_repr()}, alpha={self.alpha!r}"
        return text if self.solver is None else f"{text}, solver={self.solver}"

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        parameters = self.named_parameters(recurse=False)
        given = [(own, state[prefix + name]) for name, own in parameters if prefix + name in state]
        is_changed = not all(_are_equal(own, loaded) for own, loaded in given)
        n_errors = len(others[-1])
        super()._load_from_state_dict(state, prefix, *others)
        has_failed = len(others[-1]) > n_errors and not any(_are_equal(*pair) for pair in given)
        if given and not has_failed:
            self._note_load(is_changed)

    def _note_load(self, is_changed: bool) -> None:
        """Drop what told of other weights than the loaded ones."""
        self.report = vars(self).pop("_awaited_report", None if is_changed else self.report)

    def _options(
        self,
        loss: Loss,
        alpha: Alpha,
        validation: Validation | None,
        columns: Columns,
        ranks: Ranks,
        progress: bool = False,
        streamed: bool = False,
    ) -> Options:
        d = self.in_features
        k = self.out_features
        weight = self.weight
        with ranks.together():
            self._require_plain()
            require_constant(alpha)
            require_room(d, k, 1, weight.device, isinstance(alpha, AlphaSearch))
            options = check_options(
                loss,
                alpha,
                self.solver,
                n_features=d,
                n_targets=k,
                fit_intercept=self.bias is not None,
                dtype=weight.dtype,
                device=weight.device,
                validation=validation,
                columns=columns,
                ranks=ranks,
                progress=progress,
            )
        require_agreement(
            options, in_features=d, out_features=k, bias=options.fit_intercept, streamed=streamed
        )
        return options

    def _require_plain(self) -> None:
        if self.weight.is_meta or not isinstance(self.weight, nn.Parameter):
            raise ValueError(
                "The head's weight is on the meta device, pruned or parametrised, so a fit "
                "could not set it. Fit the plain head first."
            )

    def _fit_rows(
        self,
        x: ArrayLike,
        y: ArrayLike,
        weight: ArrayLike | None,
        groups: ArrayLike | None,
        options: Options,
    ) -> None:
        group_ids = GroupIds()
        with options.ranks.together():
            ids = None if groups is None else group_ids.encode(groups)
            data = check_data(x, y, weight, self.in_features, self.out_features, ids)
        data = data._replace(groups=group_ids.in_order(data.groups, options.ranks))
        self._take(fit(data, options).solution)

    def _take(self, solution: Solution) -> None:
        """Keep the solution of rows that were fitted whole."""
        self._install(solution)

    def _install(self, solution: Solution, **attributes: Any) -> None:
        """Set the weight, the bias, the report and these attributes, all of them or none."""

        def change() -> None:
            self._write("weight", solution.coef.T)
            self._write("bias", solution.intercept)
            vars(self).update(attributes, report=solution.report)

        completely(change)

    def _write(self, name: str, values: Tensor) -> None:
        """Write in place, since an optimiser may hold the parameter."""
        parameter = getattr(self, name)
        if parameter is None:
            return
        if not parameter.is_inference():
            parameter.detach().copy_(values)
            return
        # A head made inside inference_mode could never be trained, so it gets a real parameter.
        with torch.inference_mode(False):
            fresh = torch.empty(values.shape, dtype=values.dtype, device=parameter.device)
            setattr(self, name, nn.Parameter(fresh.copy_(values), parameter.requires_grad))


def require_constant(alpha: Alpha) -> None:
    if isinstance(alpha, Tensor) and alpha.requires_grad:
        raise ValueError(
            "alpha requires a gradient, but a head's weights are parameters, through which none "
            "flows. To learn alpha, call lstsq(x, y, alpha=alpha). Otherwise pass alpha.detach()."
        )


def _are_equal(own: Tensor, loaded: object) -> bool:
    if not isinstance(loaded, Tensor) or own.is_meta or loaded.is_meta:
        return False
    return torch.equal(own, loaded.to(own))


def await_report(head: Head, report: Report | None) -> None:
    """Give `head` the report of the weights that are about to be loaded into it."""
    vars(head).update(report=report, _awaited_report=report)


def set_solution(head: Head, solution: Solution) -> None:
    """Give `head` the weight, bias and report of `solution`, whose `coef` has shape (d, k)."""
    head._take(solution)
