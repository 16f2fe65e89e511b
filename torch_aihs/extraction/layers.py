"""From what a user passes as `layers` to the sites that are read."""

import difflib
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

from torch import nn

from torch_aihs.extraction.adapters import Declared
from torch_aihs.extraction.modules import OUTPUT, unwrapped
from torch_aihs.extraction.sites import Input, Site

Item = str | int | Input
Layers = Item | Sequence[Item] | None
Request = tuple[Item, ...]
# Gives the runs of those modules that are layers of a pass, in their order.
RunsOf = Callable[[list[str]], list[Site]]

# A module that has one of these names takes precedence.
BLOCKS = "all"
EMBEDDINGS = "embeddings"
HIDDEN_STATES = "hidden_states"


def checked_request(backbone: nn.Module, layers: Layers) -> tuple[Request, bool]:
    """Return each thing that is asked for, and whether results come as a dict by layer."""
    if layers is None:
        layers = OUTPUT
    is_listed = not isinstance(layers, str | numbers.Integral | Input)
    given: list[Any] = list(layers) if is_listed else [layers]  # type: ignore[arg-type]
    names = _names(backbone)
    unknown = [item for item in given if not _is_known(item, names)]
    if not given or unknown or len(set(given)) < len(given):
        raise ValueError(
            f"layers must be 'all', 'hidden_states', or distinct modules' names, patterns, block "
            f"numbers or Inputs, not {unknown or given}. Choose from backbone.named_modules(), "
            f"such as {_likely(unknown, names)}."
        )
    request = tuple(item if isinstance(item, str | Input) else int(item) for item in given)
    return request, is_listed or not _is_one_layer(request[0], names)


def named_in(backbone: nn.Module, request: Request) -> dict[str, Site]:
    """Return the sites if the request only names them. Else nothing, since only a pass can tell."""
    names = _names(backbone)
    if any(_exact(_pattern(item), names) is None for item in request):
        return {}
    return resolve(backbone, request, lambda modules: [])


def resolve(backbone: nn.Module, request: Request, runs_of: RunsOf) -> dict[str, Site]:
    """Return the site of each layer that is asked for, under the layer's name."""
    names = _names(backbone)
    patterns = [_pattern(item) for item in request]
    inexact = [pattern for pattern in patterns if _exact(pattern, names) is None]
    declared = Declared(backbone)
    candidates = declared.blocks() if inexact else []
    bodies = [declared.body()] if HIDDEN_STATES in inexact and declared.body() else []
    matches = {item: _matching(item, names) for item in inexact if isinstance(item, str)}
    ran = runs_of([*candidates, *bodies, *(name for found in matches.values() for name in found)])
    blocks = [site for site in ran if site.module in candidates]

    def found(pattern: str | int) -> dict[str, Site]:
        if (site := _exact(pattern, names)) is not None:
            return _by_name([site])
        if isinstance(pattern, int):
            return _by_name([_block(blocks, pattern)])
        if pattern == EMBEDDINGS:
            return {EMBEDDINGS: _block(blocks, 0)._replace(is_input=True)}
        if pattern == BLOCKS:
            return _by_name(blocks or [Site(OUTPUT)])
        if pattern == HIDDEN_STATES:
            final = next((site for site in ran if site.module in bodies), Site(OUTPUT))
            return (found(EMBEDDINGS) if blocks else {}) | _by_name([*blocks, final])
        return _by_name(_running(pattern, matches[pattern], ran))

    sites: dict[str, Site] = {}
    for item, pattern in zip(request, patterns, strict=True):
        own = found(pattern)
        if isinstance(item, Input):
            own = _by_name([part for site in own.values() for part in site.inputs(item.heads)])
        sites |= own
    return sites


def _by_name(sites: list[Site]) -> dict[str, Site]:
    return {site.name: site for site in sites}


def _pattern(item: Item) -> str | int:
    return item.pattern if isinstance(item, Input) else item


def _names(backbone: nn.Module) -> list[str]:
    """List the modules' names, with and without the wrappers around the backbone."""
    roots = unwrapped(backbone), backbone
    named = (root.named_modules(remove_duplicate=False) for root in roots)
    return list(dict.fromkeys(name for pairs in named for name, _ in pairs))


def _exact(pattern: str | int, names: list[str]) -> Site | None:
    """Return the site that has this name, if there is one."""
    if not isinstance(pattern, str):
        return None
    site = Site(pattern) if pattern in names else Site.named(pattern)
    is_head = site.head is None or site.head[0] < site.head[1]
    return site if is_head and site.module in names else None


def _is_known(item: Any, names: list[str]) -> bool:
    pattern = _pattern(item)
    if not isinstance(pattern, str):
        return isinstance(pattern, numbers.Integral) and not isinstance(pattern, bool)
    words = (BLOCKS,) if isinstance(item, Input) else (BLOCKS, EMBEDDINGS, HIDDEN_STATES)
    return pattern in words or bool(_exact(pattern, names) or _matching(pattern, names))


def _is_one_layer(item: Item, names: list[str]) -> bool:
    if isinstance(item, Input) and item.heads is not None:
        return False
    pattern = _pattern(item)
    return isinstance(pattern, int) or pattern == EMBEDDINGS or _exact(pattern, names) is not None


def _likely(unknown: list[Any], names: list[str]) -> list[str]:
    wanted = str(_pattern(unknown[0])) if unknown else ""
    endings = [name for name in names if name.endswith(f".{wanted}")]
    return endings[:5] or difflib.get_close_matches(wanted, names[1:], 5) or names[1:6]


def _matching(pattern: str, names: list[str]) -> list[str]:
    """List the names that match, or if none does, those whose last parts do.

    A * stays within one part of a name, and a ** does not.
    """
    if "*" not in pattern:
        return []
    expression = re.escape(pattern).replace(r"\*\*", ".+").replace(r"\*", "[^.]*")
    whole = [name for name in names if name != OUTPUT and re.fullmatch(expression, name)]
    return whole or [name for name in names if re.fullmatch(rf".+\.{expression}", name)]


def _running(pattern: str, matches: list[str], ran: list[Site]) -> list[Site]:
    found = [site for site in ran if site.module in matches]
    if not found:
        raise ValueError(
            f"layers has the pattern {pattern!r}, but none of its modules, such as {matches[0]!r}, "
            "ran exactly once. Name modules that do, such as whole blocks."
        )
    return found


def _block(blocks: list[Site], number: int) -> Site:
    if not -len(blocks) <= number < len(blocks):
        raise ValueError(
            f"layers asks for block {number}, but {len(blocks)} blocks ran, numbered from 0. Pass "
            "a smaller number, or a module's name."
        )
    return blocks[number]
