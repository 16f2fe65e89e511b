"""One layer's head and its calibration."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_aihs.evaluation.calibration import Calibration
from torch_aihs.evaluation.intervals import Score
from torch_aihs.evaluation.task import Task
from torch_aihs.fitting.options import Alpha
from torch_aihs.kernels.transfer import moved
from torch_aihs.nn.linear import AoptIHSLinear
from torch_aihs.nn.logistic import AoptIHSLogistic
from torch_aihs.probing.task import require_width
from torch_aihs.solvers import Solver
from torch_aihs.solvers.report import Report

# A saved probe holds its task as one of these numbers.
TASK_CODES = {"classification": 0, "multilabel": 1, "regression": 2}
# The logit of a class that has no examples. Its −∞ would spoil any further training.
_NEVER = -1e4


class Recipe(NamedTuple):
    """The probe's options that bear on a head."""

    loss: str
    alpha: Alpha
    solver: Solver | None
    standardize: bool
    progress: bool


class HeldOutRows(NamedTuple):
    """Rows that a fit held out, each with the outputs of a head that had not seen it.

    Attributes:
        rows: Their numbers in the training set, or in the validation set if there was one.
        outputs: Calibrated probabilities, or amounts, of shape (rows, outputs).
        y: Their labels, as indices into `classes`, or else of the outputs' shape.
    """

    rows: Tensor
    outputs: Tensor
    y: Tensor


def probabilities(task: Task, logits: Tensor) -> Tensor:
    return logits.sigmoid() if task.name == "multilabel" else logits.softmax(-1)


class Readout(nn.Module):
    """Everything that a fit learns is a parameter or a buffer, so a state dict holds it all."""

    temperature: Tensor
    offset: Tensor
    mixing: Tensor | None

    def __init__(
        self, width: int, task: Task, recipe: Recipe, device: torch.device, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.task = task
        self.head = _blank_head(width, task, recipe, device, dtype)
        self.register_buffer("temperature", torch.ones_like(self.head.bias))
        self.register_buffer("offset", torch.zeros_like(self.head.bias))
        self.register_buffer("mixing", None)
        self._scored: tuple[Report | None, Score | None, HeldOutRows | None] = None, None, None
        code = [TASK_CODES[task.name], int(task.is_vector)]
        self.register_buffer("task_code", torch.tensor(code, device=device))

    @property
    def is_logistic(self) -> bool:
        return isinstance(self.head, AoptIHSLogistic)

    @property
    def n_seen(self) -> int:
        """The number of classes that had training examples."""
        return int(self.offset.isfinite().sum())

    @property
    def held_out(self) -> Score | None:
        """The score on rows that the head had not seen, until the head is fitted again."""
        report, score, _ = self._scored
        return score if report is self.head.report else None

    @property
    def held_out_rows(self) -> HeldOutRows | None:
        report, _, rows = self._scored
        return rows if report is self.head.report else None

    def keep(self, score: Score | None, rows: HeldOutRows | None = None) -> None:
        self._scored = self.head.report, score, rows

    def forward(self, features: Tensor) -> Tensor:
        require_width(features.shape[-1], self.head.in_features)
        return self.head(moved(features, self.head.weight))

    def logits(self, scores: Tensor) -> Tensor:
        """Return the calibrated logits, or a regression's values."""
        if self.task.name == "regression":
            return scores
        return self._calibration().logits(scores)

    def outputs(self, scores: Tensor) -> Tensor:
        """Return probabilities, or a regression's values."""
        logits = self.logits(scores)
        return logits if self.task.name == "regression" else self.probabilities(logits)

    def probabilities(self, logits: Tensor) -> Tensor:
        return probabilities(self.task, logits)

    @torch.no_grad()
    def as_linear(self) -> nn.Linear:
        """Return a copy of the head, with the calibration folded in."""
        weight = self.head.weight
        k, d = weight.shape
        linear = nn.utils.skip_init(nn.Linear, d, k, device=weight.device, dtype=weight.dtype)
        calibration = self._calibration()
        without_offset = calibration._replace(offset=torch.zeros_like(self.offset))
        linear.weight = nn.Parameter(without_offset.logits(weight.T).T.contiguous())
        linear.bias = nn.Parameter(calibration.logits(self.head.bias))
        return linear

    def chosen(self, logits: Tensor) -> Tensor:
        """Return class indices, rows of 0 and 1, or a regression's values."""
        if self.task.name == "classification":
            return logits.argmax(-1)
        if self.task.name == "multilabel":
            logits = (logits.sigmoid() > 0.5).long()
        return logits[..., 0] if self.task.is_vector else logits

    def _calibration(self) -> Calibration:
        offset = self.offset.masked_fill(self.offset.isneginf(), _NEVER)
        return Calibration(self.temperature, offset, self.mixing)


def _blank_head(
    width: int, task: Task, recipe: Recipe, device: torch.device, dtype: torch.dtype
) -> AoptIHSLinear | AoptIHSLogistic:
    """Make a head without random initial values, which would advance the global generator."""
    k = task.n_outputs
    head: AoptIHSLinear | AoptIHSLogistic
    if recipe.loss == "logistic":
        multilabel = task.name == "multilabel"
        head = AoptIHSLogistic(
            width, k, device="meta", alpha=recipe.alpha, multilabel=multilabel, solver=recipe.solver
        )
    else:
        head = AoptIHSLinear(width, k, device="meta", alpha=recipe.alpha, solver=recipe.solver)
    head.weight = nn.Parameter(torch.zeros((k, width), dtype=dtype, device=device))
    head.bias = nn.Parameter(torch.zeros(k, dtype=dtype, device=device))
    return head
