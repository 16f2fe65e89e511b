"""What the outputs of a head mean."""

from typing import NamedTuple

TASKS = ("classification", "multilabel", "regression")


class Task(NamedTuple):
    name: str
    n_outputs: int
    is_vector: bool  # y had no axis of targets
