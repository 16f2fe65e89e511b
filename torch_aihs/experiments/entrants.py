"""Who takes part in a comparison: their names, and a version of each for every size and seed."""

import collections
import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from torch_aihs.inputs.options import require_integer
from torch_aihs.sketches import SRHT
from torch_aihs.solvers import IHS, AccIHS, AoptIHS, PwGradient, Solver
from torch_aihs.solvers.algorithm3 import Algorithm3
from torch_aihs.solvers.base import PublishedSolver

# A solver, or function(x, y, callback). A solver's class stands for its defaults.
Method = Solver | Callable[..., Any]
Methods = Method | Iterable[Method] | Mapping[str, Method]

# What solvers and sketches call their size.
_SIZES = ("size", "sketch_size", "rank")


class Entrant(NamedTuple):
    """One run."""

    name: str
    method: Method
    size: int | None  # None where no sizes were asked for, or the method has none
    seed: int | None


def with_equal_sketches(n: int, d: int) -> list[Solver]:
    """Steps compare only at one size: a larger sketch makes any method take fewer."""
    size = max(1000, 4 * d)  # the paper's, unless it is too small for so many features
    size = min(size, max(n // 2, 2 * d))
    baselines = [kind(SRHT(size)) for kind in (IHS, AccIHS, PwGradient)]
    return [AoptIHS(size) if size < n else AoptIHS(), AoptIHS.paper(size), *baselines]


def entrants_of(
    methods: Methods, sizes: Iterable[int] | None, seeds: int | Iterable[int] | None
) -> list[Entrant]:
    """In the order to run them. The methods take turns, so that a busy moment slows them alike."""
    every_size = [None] if sizes is None else _whole_numbers("sizes", sizes, least=1)
    if isinstance(seeds, numbers.Integral):
        require_integer("seeds", seeds, 1)
        seeds = range(seeds)
    every_seed = [None] if seeds is None else _whole_numbers("seeds", seeds, least=0)
    named = _named(methods, is_swept=sizes is not None or seeds is not None)
    if sizes is not None and not any(map(_has_size, named.values())):
        raise ValueError(
            "sizes has no effect, because none of the solvers has a sketch or a size. Leave it "
            "out, or give a function an argument named size."
        )
    return [
        Entrant(name, _varied(method, size, seed), size, seed)
        for seed in every_seed
        for name, method in named.items()
        for size in (every_size if _has_size(method) else [None])
    ]


def _whole_numbers(name: str, values: Any, least: int) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    values = list(values) if isinstance(values, Iterable) else [values]
    for value in values:
        require_integer(f"Each of {name}", value, least)
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} is {values}. Pass at least one number, and each only once.")
    return [int(value) for value in values]


def _named(methods: Any, is_swept: bool) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        named = {name: _checked(method) for name, method in methods.items()}
    else:
        is_one = not isinstance(methods, Iterable)
        listed = [_checked(method) for method in ([methods] if is_one else methods)]
        names = _numbered([_name_of(method, listed, is_swept) for method in listed])
        named = dict(zip(names, listed, strict=True))
    if not named:
        raise ValueError("solvers is empty. Pass at least one, such as [AoptIHS()].")
    return named


def _checked(method: Any) -> Method:
    if method is None:  # as in lstsq
        return AoptIHS()
    if isinstance(method, type) and issubclass(method, Solver):
        method = method()
    if isinstance(method, AoptIHS | PublishedSolver):
        return method
    try:
        signature = inspect.signature(method)
        swept = dict.fromkeys(signature.parameters.keys() & {"size", "seed"})
        signature.bind("x", "y", "callback", **swept)
    except (TypeError, ValueError):
        raise TypeError(
            f"solvers holds {method!r}. Pass solvers such as AoptIHS(), or functions of (x, y, "
            "callback), such as lambda x, y, callback: torch.linalg.lstsq(x, y)."
        ) from None
    return method


def _name_of(method: Method, listed: list[Method], is_swept: bool) -> str:
    """Its class, with the options that tell it from the others of that class."""
    if not isinstance(method, Solver):
        function = getattr(method, "func", method)  # that of a functools.partial
        return getattr(function, "__name__", type(function).__name__)

    def options_of(solver: Method) -> dict[str, str]:
        options = {name: repr(value) for name, value in vars(solver).items()}
        if is_swept and "sketch" in options:  # its own size or seed would mislead
            options["sketch"] = type(vars(solver)["sketch"]).__name__
        return options

    name = "Algorithm 3" if isinstance(method, Algorithm3) else type(method).__name__
    kin = [options_of(other) for other in listed if type(other) is type(method)]
    differing = [
        f"{option}={value}"
        for option, value in options_of(method).items()
        if any(other.get(option) != value for other in kin)
    ]
    return f"{name} ({', '.join(differing)})" if differing else name


def _numbered(names: list[str]) -> list[str]:
    seen: collections.Counter[str] = collections.Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return numbered


def _has_size(method: Method) -> bool:
    if not isinstance(method, Solver):
        return "size" in inspect.signature(method).parameters
    return not _fields(getattr(method, "sketch", method)).isdisjoint(_SIZES)


def _varied(method: Any, size: int | None, seed: int | None) -> Any:
    """A function, a solver or a sketch, with whichever of the two it has an option for."""
    given = {"size": size, "seed": seed}
    given = {name: value for name, value in given.items() if value is not None}
    if callable(method):
        parameters = inspect.signature(method).parameters
        taken = {name: value for name, value in given.items() if name in parameters}
        return functools.partial(method, **taken)
    fields = _fields(method)
    changes: dict[str, Any] = {}
    if size is not None:
        changes |= dict.fromkeys(fields.intersection(_SIZES), size)
    if seed is not None and "seed" in fields:
        changes["seed"] = seed
    if given and "sketch" in fields:
        changes["sketch"] = _varied(method.sketch, size, seed)
    return dataclasses.replace(method, **changes) if changes else method


def _fields(value: object) -> set[str]:
    if not dataclasses.is_dataclass(value):
        return set()
    return {field.name for field in dataclasses.fields(value)}
