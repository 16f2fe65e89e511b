"""What a backbone's own output is, as the modules of one pass show: stages, or a task's logits."""

import weakref
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_aihs.extraction import pooling
from torch_aihs.extraction.adapters import Declared
from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.pooling import Pool
from torch_aihs.extraction.sites import Site

# A head's logits may pass through these on their way out.
_AFTER_HEAD = nn.Identity, nn.Flatten, nn.Dropout, nn.Softmax, nn.LogSoftmax, nn.Sigmoid


class Ran(NamedTuple):
    """A module's run. It keeps no output alive but the backbone's own."""

    name: str
    module: nn.Module
    tensor: "weakref.ref[Tensor] | None"
    shape: tuple[int, ...]
    output: Any


def note_run(ran: list[Ran], name: str, module: nn.Module, output: Any) -> None:
    tensor = pooling.first_tensor(output)
    reference = None if tensor is None else weakref.ref(tensor)
    shape = () if tensor is None else tuple(tensor.shape)
    ran.append(Ran(name, module, reference, shape, output if name == OUTPUT else None))


def before_logits(ran: list[Ran], pool: Pool) -> list[Site]:
    """If the output is a task's logits, list the sites that may hold the hidden state.

    They are the model's body, and then the input of its last linear layer, as far as it has them.
    """
    declared = Declared(ran[-1].module)
    logits, key = pooling.select(ran[-1].output, pool)
    linear = [at for at, run in enumerate(ran) if isinstance(run.module, nn.Linear | nn.Conv2d)]
    if not isinstance(logits, Tensor):
        return []
    if key != "logits" and not (linear and _ends_in_head(ran[linear[-1] :], logits, declared)):
        return []
    sites = [Site(run.name) for run in _once(ran) if run.name == declared.body()]
    head = ran[linear[-1]] if linear else None
    if head is not None and head.name == OUTPUT:  # a bare linear layer has nothing before it
        return []
    if head is not None and len(head.module.get_parameter("weight")) in logits.shape[1:]:
        n_runs = sum(run.name == head.name for run in ran)
        sites.append(Site(head.name, is_input=True, run=n_runs - 1 if n_runs > 1 else None))
    if not sites:
        raise ValueError(
            "The backbone returns a task's logits, which no linear layer of its own made. Name the "
            "module to probe as layers=, or to keep the logits, pass a function as pool=."
        )
    return sites


def doubt_of_stages(ran: list[Ran]) -> str | None:
    stages = _stages_in(ran[-1].output)
    if not stages:
        return None
    makers = [run.name for run in _once(ran) if run.tensor and run.tensor() is stages[-1]]
    remedy = f"layers={makers[-1]!r}" if makers else "a function of the stages as pool="
    return (
        f"The backbone returns {len(stages)} stages, and the probe takes the first, of shape "
        f"{tuple(stages[0].shape[1:])}. For the last stage pass {remedy}, and to choose any, "
        "pool=lambda stages: ..."
    )


def _stages_in(output: Any) -> list[Tensor]:
    """Return each stage's first tensor. It looks inside first items, as `pooling.select` does."""
    if isinstance(output, Mapping) and len(output) == 1:
        (output,) = output.values()
    if not isinstance(output, tuple | list) or not output:
        return []
    firsts = [pooling.first_tensor(stage) for stage in output if type(stage) is type(output[0])]
    stages = [first for first in firsts if first is not None]
    are_alike = len(stages) == len(output) > 1 and len({stage.ndim for stage in stages}) == 1
    # A pair of sequences or vectors is most often an output with its state or its weights.
    is_pair = isinstance(output, tuple) and len(output) == 2 and isinstance(output[0], Tensor)
    if are_alike and not (is_pair and stages[0].ndim < 4):
        return stages
    return _stages_in(output[0]) if type(output[0]) in (tuple, list) else []


def _ends_in_head(last_runs: list[Ran], output: Tensor, declared: Declared) -> bool:
    """True if the first of these runs is a task's head, whose values the others only pass on."""
    head, *later = last_runs
    if head.shape[:2] != output.shape[:2]:
        return False
    if output.ndim > 2 and (head.tensor is None or head.tensor() is not output):
        return False
    leaves = [run.module for run in later if not run.module._modules]
    changing = [module for module in leaves if "Pool" not in type(module).__name__]
    is_last = all(isinstance(module, _AFTER_HEAD) for module in changing)
    return is_last and declared.is_head(head.name, head.module)


def _once(ran: list[Ran]) -> list[Ran]:
    counts = Counter(run.name for run in ran)
    return [run for run in ran if counts[run.name] == 1 and run.name != OUTPUT]
