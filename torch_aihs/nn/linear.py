"""A linear layer that solves its own weights."""

import enum
import functools
import numbers
import threading
import weakref
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.fitting.options import Alpha, Loss, Options, Validation
from torch_aihs.fitting.path import fit
from torch_aihs.fitting.solution import Solution
from torch_aihs.fitting.uncertainty import Uncertainty
from torch_aihs.inputs.arrays import ArrayLike, as_features
from torch_aihs.inputs.columns import Columns, matched
from torch_aihs.inputs.data import check_data, split_batch, yields_batches
from torch_aihs.inputs.errors import naming
from torch_aihs.inputs.options import require_integer
from torch_aihs.kernels.interrupts import completely
from torch_aihs.kernels.modes import isolated, untraced
from torch_aihs.kernels.precision import float64_device, solving_dtype
from torch_aihs.kernels.transfer import moved
from torch_aihs.nn.head import Head
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.refusals import require_room
from torch_aihs.rows.statistics import StreamedDesign
from torch_aihs.rows.stream import Stream
from torch_aihs.solvers import Solver


class _Weights(enum.Enum):
    """How a head's weights stand to its statistics."""

    IN_STEP = enum.auto()  # they solve them, or there is nothing to solve
    BEHIND = enum.auto()  # the statistics have changed since the last solve
    FITTED_WHOLE = enum.auto()  # they come from fit(x, y), which keeps no statistics
    LOADED = enum.auto()  # they come from a state dict, which holds none


class _Memory(NamedTuple):
    """What a head knows beside its weights. It is replaced whole, and never changed."""

    stream: Stream | None = None
    weights: _Weights = _Weights.IN_STEP
    is_shared: bool = False  # whether the last solve counted other ranks' statistics too
    is_restored: bool = False  # whether the statistics were just loaded, and await their weights
    uncertainty: Uncertainty | None = None  # a cache


_UNKEPT_ROWS = {
    _Weights.FITTED_WHOLE: (
        "fit(x, y) kept no statistics, so more rows would replace its rows. To carry on "
        "from them, use fit(batches), as in fit([(x, y)]). To start afresh, call reset() first."
    ),
    _Weights.LOADED: (
        "load_state_dict() left the head no statistics, so more rows would replace the "
        "rows behind its weights. To carry on from them, call load_statistics_dict() too. To "
        "start afresh, call reset() first."
    ),
}
# Each head's lock is kept here, because a lock cannot be copied or pickled.
_LOCKS: "weakref.WeakKeyDictionary[nn.Module, threading.RLock]" = weakref.WeakKeyDictionary()


class AoptIHSLinear(Head):
    """An `nn.Linear` whose weights minimise Σ wᵢ‖yᵢ − Wxᵢ − b‖² + alpha‖W‖².

    It has the parameters, initial values and `state_dict` of `nn.Linear`. The head's dtype sets
    the accuracy of a fit, and its device is where rows held on the host are worked on.

    Args:
        alpha: The penalty: a number, one for each output, "auto" or an `AlphaSearch`.
        solver: One of `torch_aihs.solvers`. By default `AoptIHS()`.

    Attributes:
        report: How the last fit went, or None before the first.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        alpha: Alpha = 0.0,
        solver: Solver | None = None,
    ) -> None:
        super().__init__(
            in_features, out_features, bias, device, dtype, Loss.SQUARED, alpha, solver
        )
        self._memory = _Memory()

    @untraced
    def fit(
        self,
        x: ArrayLike | Iterable[Any],
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        validation: Validation | None = None,
        groups: ArrayLike | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
        progress: bool = True,
    ) -> Self:
        """Solve for the weights afresh, from `fit(x, y)` or `fit(batches)`.

        Earlier updates are forgotten. `fit(batches)` keeps its statistics, so `update` can add to
        them; `fit(x, y)` keeps none. A fit that fails leaves the head as it was.

        Args:
            x: Features of shape (..., in_features). Or, with no `y`, an iterable of (x, y) or
                (x, y, sample_weight), which is read once.
            y: Targets of shape (..., out_features), or integer class indices of shape (...).
            sample_weight: Non-negative weights of shape (...).
            validation: (x, y) or (x, y, sample_weight), on which to choose alpha.
            groups: A number or a name for each row, of shape (...). Rows that share one are held
                out together while alpha is chosen.
            process_group: The ranks among which the rows are shared. Every one must call `fit`.
            progress: Whether a memory-mapped x may show a progress bar.
        """
        ranks = Ranks(process_group)
        is_streamed = y is None
        options_for = functools.partial(
            self._options,
            Loss.SQUARED,
            self.alpha,
            validation,
            ranks=ranks,
            progress=progress,
            streamed=is_streamed,
        )
        options = options_for(Columns.of(x, y))  # now, so that a fault shows before a long stream
        if is_streamed:
            with ranks.together():
                stream = self._read(x, sample_weight, groups)
            self._solve(stream, options if validation is None else options_for(stream.columns))
        else:
            self._fit_rows(x, y, sample_weight, groups, options)
        return self

    @untraced
    def update(self, x: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Add a batch to the statistics. The weights change at `solve` or `state_dict`.

        Several threads may call it at once.
        """
        with self._lock():
            self._set_stream(self._with_batch(self._stream_to_extend(), x, y, sample_weight))
        return self

    def forget(self, factor: float) -> Self:
        """Multiply the weight of every row so far by `factor`, from 0 to 1."""
        is_number = isinstance(factor, numbers.Real) and not isinstance(factor, bool)
        if not (is_number and 0 <= float(factor) <= 1):
            raise ValueError(
                f"factor must be a number from 0 to 1, the share to keep, not {factor!r}."
            )
        with self._lock(), isolated(self.weight.device):
            self._set_stream(self._required_stream().discounted(float(factor)))
        return self

    def add_outputs(self, n: int) -> Self:
        """Append `n` outputs, such as new classes, whose targets were 0 in every row so far.

        Their weights are zero until the next solve. `weight` and `bias` become new parameters.
        """
        require_integer("n", n, 0)
        self._require_plain()
        if n == 0:
            return self
        with naming("add_outputs"):
            require_room(self.in_features, self.out_features + int(n), 1, self.weight.device)
        with self._lock(), isolated(self.weight.device):
            changes: dict[str, Any] = {"out_features": self.out_features + int(n)}
            stream = self._memory.stream
            if stream is not None and stream.has_integer_amounts:
                raise ValueError(
                    "This head's one output took integer y as amounts, and with more they would "
                    "be class indices. For classes, start with two outputs. For amounts, pass "
                    "floats."
                )
            if stream is not None:
                wider = stream.with_more_targets(int(n))
                changes["_memory"] = self._memory._replace(stream=wider, uncertainty=None)
            for name, old in self.named_parameters(recurse=False):
                values = torch.cat([old, old.new_zeros((n, *old.shape[1:]))])
                changes[name] = nn.Parameter(values, old.requires_grad)

            def change() -> None:
                for name, value in changes.items():
                    setattr(self, name, value)

            completely(change)
        return self

    @untraced
    def solve(
        self,
        alpha: Alpha | None = None,
        *,
        validation: Validation | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> Self:
        """Set the weights from the statistics, which are kept. `alpha` overrides the head's, once.

        With `process_group`, every rank's statistics count, and each rank still keeps its own.
        """
        ranks = Ranks(process_group)
        alpha = self.alpha if alpha is None else alpha
        with self._lock():
            stream = self._memory.stream
            columns = Columns() if stream is None else stream.columns
            options = self._options(Loss.SQUARED, alpha, validation, columns, ranks, streamed=True)
            if not ranks.any(stream is not None):
                raise ValueError(
                    "There are no statistics to solve: fit(x, y) keeps none. "
                    "Call update(x, y) or fit(batches) first."
                )
            self._solve(stream or self._empty_stream(), options)
        return self

    def reset(self) -> Self:
        """Forget the statistics. The weights stay."""
        with self._lock():
            self._memory = _Memory()
        return self

    def merge(self, other: "AoptIHSLinear") -> Self:
        """Add another head's statistics to this one's, as if it had seen those batches too."""
        theirs = other._memory.stream if isinstance(other, AoptIHSLinear) else None
        if theirs is None:
            raise ValueError("other has no statistics. Pass a head that has had update(x, y).")
        if (theirs.n_features, theirs.n_targets) != (self.in_features, self.out_features):
            raise ValueError(
                f"other has {theirs.n_features} features and {theirs.n_targets} targets, but this "
                f"head has {self.in_features} and {self.out_features}. Merge heads of one size."
            )
        with self._lock(), isolated(self.weight.device):
            self._set_stream(self._stream_to_extend().joined(theirs))
        return self

    def statistics_dict(self) -> dict[str, Tensor]:
        """Copy the statistics as plain CPU tensors, for `torch.save` or safetensors."""
        with self._lock(), isolated(self.weight.device):
            stream = self._required_stream().flushed()
            self._memory = self._memory._replace(stream=stream)  # so that the work is not repeated
            return stream.state()

    def load_statistics_dict(self, statistics: Mapping[str, Tensor]) -> Self:
        """Replace the statistics with saved ones. The weights change only at `solve`."""
        with self._lock(), isolated(self.weight.device):
            self._set_stream(Stream.from_state(statistics, self.in_features, self.out_features))
            self._memory = self._memory._replace(is_restored=True)
        return self

    @untraced
    def predict_std(self, x: ArrayLike) -> Tensor:
        """Return the standard deviation of a new observation about each prediction.

        It counts the noise, which is taken to be even, and the doubt of the weights, with `alpha`
        as a normal prior. The head must have solved its statistics, as after `fit(batches)`.
        """
        with self._lock(), isolated(self.weight.device):
            stream, uncertainty = self._uncertainty()
        x = as_features(matched("x", stream.columns.x, x)).detach().to_dense()
        if x.shape[-1:] != (self.in_features,):
            raise ValueError(f"x has shape {tuple(x.shape)}. Give it {self.in_features} columns.")
        device = float64_device(self.weight.device)
        size = budget_of(device).piece_values // self.in_features + 1
        with isolated(self.weight.device):
            blocks = x.reshape(-1, self.in_features).split(size)
            std = torch.cat([uncertainty.std(rows.to(device).double()) for rows in blocks])
        return moved(std, self.weight).view(*x.shape[:-1], self.out_features)

    def _uncertainty(self) -> tuple[Stream, Uncertainty]:
        memory = self._memory
        stream = memory.stream
        if stream is None:
            raise ValueError(
                "predict_std needs the statistics of the rows, which only a stream keeps. Fit with "
                "fit([(x, y)]), or call load_statistics_dict() and solve()."
            )
        if memory.is_shared:
            raise ValueError(
                "predict_std cannot reach the other ranks' statistics. merge() their heads into "
                "one, and solve() that."
            )
        if memory.weights is _Weights.BEHIND or self.report is None:
            raise ValueError("predict_std needs weights that solve the statistics. Call solve().")
        uncertainty = memory.uncertainty
        if uncertainty is None or uncertainty.device != float64_device(self.weight.device):
            dtype = solving_dtype(self.weight.dtype)
            statistics = stream.statistics(self.weight.device)
            design = StreamedDesign(statistics, dtype, self.bias is not None, Ranks())
            alphas = torch.as_tensor(self.report.alpha, dtype=torch.float64, device="cpu")
            if alphas.numel() not in (1, self.out_features):
                raise ValueError("The new outputs have no alpha yet. Call solve().")
            uncertainty = Uncertainty(design, alphas.expand(self.out_features))
            self._memory = memory._replace(uncertainty=uncertainty)
        return stream, uncertainty

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # type: ignore[attr-defined]
            self._warn_if_behind()
        return nn.functional.linear(input, self.weight, self.bias)

    @torch.jit.unused
    def _warn_if_behind(self) -> None:
        if not torch.compiler.is_compiling() and self._memory.weights is _Weights.BEHIND:
            warn_at_caller("The weights do not reflect the latest updates. Call solve() first.")

    def _note_load(self, is_changed: bool) -> None:
        super()._note_load(is_changed)
        with self._lock():
            memory = self._memory
            if memory.is_restored:
                self._memory = _Memory(memory.stream)
                self.report = None
            elif is_changed or memory.stream is None or memory.weights is _Weights.BEHIND:
                self._memory = _Memory(None, _Weights.LOADED)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Solve first, or the saved weights would leave out the latest updates."""
        with self._lock():
            if self._memory.weights is _Weights.BEHIND and not torch.compiler.is_compiling():
                if self._memory.is_shared:
                    raise ValueError(
                        "The head has updates that are not solved, and state_dict() cannot reach "
                        "the other ranks' statistics. Call solve(process_group=...) first."
                    )
                with naming("state_dict(), which solves the latest updates first"):
                    self.solve()
            super()._save_to_state_dict(destination, prefix, keep_vars)

    def _take(self, solution: Solution) -> None:
        with self._lock():
            self._install(solution, _memory=_Memory(None, _Weights.FITTED_WHOLE))

    def _lock(self) -> "threading.RLock":
        return _LOCKS.setdefault(self, threading.RLock())

    def _set_stream(self, stream: Stream) -> None:
        self._memory = _Memory(stream, _Weights.BEHIND, self._memory.is_shared)

    def _empty_stream(self) -> Stream:
        return Stream(self.in_features, self.out_features)

    def _required_stream(self) -> Stream:
        if self._memory.stream is None:
            raise ValueError("There are no statistics. Call update(x, y) or fit(batches) first.")
        return self._memory.stream

    def _stream_to_extend(self) -> Stream:
        memory = self._memory
        if memory.weights in _UNKEPT_ROWS:
            raise ValueError(_UNKEPT_ROWS[memory.weights])
        return memory.stream or self._empty_stream()

    def _with_batch(
        self, stream: Stream, x: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> Stream:
        columns, x, y = stream.columns.matched(x, y)
        batch = check_data(x, y, sample_weight, self.in_features, self.out_features)
        device = self.weight.device if batch.x.is_cpu else batch.x.device
        with isolated(device):
            return stream.with_batch(batch, columns, device)

    def _read(
        self, batches: Any, sample_weight: ArrayLike | None, groups: ArrayLike | None
    ) -> Stream:
        if not yields_batches(batches):
            raise TypeError("y is missing. Call fit(x, y), or fit(batches) with (x, y) batches.")
        if sample_weight is not None:
            raise ValueError("sample_weight cannot go with batches. Yield (x, y, sample_weight).")
        if groups is not None:
            raise ValueError("A stream keeps no rows to hold out by groups. Call fit(x, y).")
        stream = self._empty_stream()
        for number, batch in enumerate(batches):
            with naming(f"batch {number}"):
                stream = self._with_batch(stream, *split_batch(batch))
        return stream

    def _solve(self, stream: Stream, options: Options) -> None:
        ranks = options.ranks
        with isolated(self.weight.device), ranks.together():
            stream = stream.flushed()
            statistics = stream.statistics(self.weight.device)
        named = [columns for columns in ranks.gather(stream.columns) if columns.has_names]
        if any(columns != named[0] for columns in named):
            raise ValueError(
                "The ranks' batches differ in their columns' names or order. Match them."
            )
        solution = fit(statistics, options).solution
        with self._lock():
            self._install(solution, _memory=_Memory(stream, _Weights.IN_STEP, ranks.size > 1))
