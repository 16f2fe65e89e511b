"""The names of a data frame's columns, which every later frame is matched to."""

from typing import Any, NamedTuple

Names = list[str] | None
# Where each of the known names lies among the given ones, or None if they are already in order.
Order = list[int] | None


class Columns(NamedTuple):
    """None until a batch has had names. A batch with none is taken in the order that it comes."""

    x: Names = None
    y: Names = None

    @classmethod
    def of(cls, x: Any, y: Any) -> "Columns":
        return cls(names_of(x), names_of(y))

    @property
    def has_names(self) -> bool:
        return bool(self.x or self.y)

    def matched(self, x: Any, y: Any) -> tuple["Columns", Any, Any]:
        """Return these names with any new ones, and the batch in their order."""
        joined, x_order, y_order = self.joined(Columns.of(x, y))
        return joined, _in_order(x, x_order), _in_order(y, y_order)

    def joined(self, other: "Columns") -> tuple["Columns", Order, Order]:
        x_names, x_order = _join("x", self.x, other.x)
        y_names, y_order = _join("y", self.y, other.y)
        return Columns(x_names, y_names), x_order, y_order


def names_of(frame: Any) -> Names:
    columns = getattr(frame, "columns", None)
    return None if columns is None else [str(name) for name in columns]


def matched(argument: str, known: Names, frame: Any) -> Any:
    """Return a data frame with its columns in the known order, and anything else as it is."""
    return _in_order(frame, order_of(argument, known, names_of(frame)))


def order_of(argument: str, known: Names, given: Names) -> Order:
    return _join(argument, known, given)[1]


def _in_order(frame: Any, order: Order) -> Any:
    if order is None:
        return frame
    return frame[[frame.columns[place] for place in order]]


def _join(argument: str, known: Names, given: Names) -> tuple[Names, Order]:
    """Put new names last, as new outputs go. Whether there may be any is for the shapes to say."""
    if known is None or given is None or given[: len(known)] == known:
        return given or known, None
    places = {name: place for place, name in enumerate(given)}
    missing = [name for name in known if name not in places]
    if missing:
        raise ValueError(
            f"{argument} lacks the columns {missing[:5]}, which earlier rows had. Give every frame "
            "the same names, or to match the columns by position, pass frame.to_numpy()."
        )
    old = set(known)
    if len(places) < len(given) or len(old) < len(known):
        raise ValueError(f"{argument} repeats a column's name, in another order. Make them unique.")
    names = known + [name for name in given if name not in old]
    return names, [places[name] for name in names]
