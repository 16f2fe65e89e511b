"""The places in a backbone that can be read, and their names."""

import dataclasses
import numbers
import re
from typing import NamedTuple, Self

from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.pooling import Layout, split_name
from torch_aihs.inputs.options import require_integer

_NAME = re.compile(
    r"(?P<module>.*?)(#(?P<run>\d+))?(/(?P<input>input)|/head(?P<head>\d+)of(?P<heads>\d+))?", re.S
)


@dataclasses.dataclass(frozen=True)
class Input:
    """In `layers`, this reads what goes into a module, and not what comes out.

    Args:
        pattern: A module's name, a pattern such as "h.*.attn.c_proj", or a block's number.
        heads: Split the features into this many equal slices, in order. For attention's output
            projection those are its heads. Their names end as in "/head0of12".
    """

    pattern: str | int
    heads: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.pattern, bool) or not isinstance(self.pattern, str | numbers.Integral):
            raise TypeError(
                f"Input takes one module's name, pattern or block number, not {self.pattern!r}. "
                "For several, pass a list of Inputs as layers."
            )
        if not isinstance(self.pattern, str):
            object.__setattr__(self, "pattern", int(self.pattern))
        if self.heads is not None:
            require_integer("heads", self.heads, 1)
            object.__setattr__(self, "heads", int(self.heads))


class Site(NamedTuple):
    """Where one layer's features come from.

    Attributes:
        is_input: Whether it is the module's first floating-point argument, and not its output.
        run: Which of the module's runs in a pass, from 0. With none, it must run once.
        head: Which equal slice of the features, and of how many.
        layout: The tensor's axes. With none, it has the usual ones.
        is_flattened: Whether its first axis counts the examples' tokens, and not the examples.
        prompt: How many tokens of the model's own come before the input's, and are left out.
    """

    module: str
    is_input: bool = False
    run: int | None = None
    head: tuple[int, int] | None = None
    layout: Layout | None = None
    is_flattened: bool = False
    prompt: int = 0

    @classmethod
    def named(cls, name: str) -> Self:
        """Return the site that has this `name`."""
        parts = _NAME.fullmatch(name)
        assert parts is not None
        run = None if parts["run"] is None else int(parts["run"])
        head = None if parts["head"] is None else (int(parts["head"]), int(parts["heads"]))
        return cls(parts["module"], bool(parts["input"] or head), run, head)

    @property
    def name(self) -> str:
        name = self.module if self.run is None else f"{self.module}#{self.run}"
        if self.head is not None:
            return f"{name}/head{self.head[0]}of{self.head[1]}"
        return f"{name}/input" if self.is_input else name

    @property
    def is_outermost(self) -> bool:
        """True for what the backbone returns, which needs no hook."""
        return self.module == OUTPUT and not self.is_input

    @property
    def whole(self) -> "Site":
        return self._replace(head=None)

    def inputs(self, heads: int | None) -> list["Site"]:
        """Return the sites of what goes into this module, whole or for each head."""
        slices = [None] if heads is None else [(head, heads) for head in range(heads)]
        return [self._replace(is_input=True, head=head) for head in slices]


def head_in(name: str) -> tuple[str, str, str] | None:
    """Return the pooling, the module and the head in this name of features, if it has a head."""
    pool, layer = split_name(name)
    site = Site.named(layer)
    if site.head is None:
        return None
    return pool, Site(site.module, run=site.run).name, str(site.head[0])
