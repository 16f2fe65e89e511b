"""What a family of models can say of itself. An answer is only a proposal, which a pass tests."""

from torch import nn


class Adapter:
    """Each answer is empty where the family declares nothing."""

    def __init__(self, root: nn.Module) -> None:
        self.root = root

    def recognises(self) -> bool:
        raise NotImplementedError

    def embedders(self) -> list[str]:
        """The attributes that give the model's own embedding, best first. "" is the model."""
        return []

    def parts(self) -> list[str]:
        """The modules that can run without the inputs of the others."""
        return []

    def blocks(self) -> list[str]:
        return []

    def body(self) -> str:
        """The module that gives the final hidden state to a task's head."""
        return ""

    def padding_id(self) -> int | None:
        return None

    def end_ids(self) -> list[int]:
        """The ids of the tokens that start or end a text, with which a model may also be padded."""
        return []

    def mask_argument(self) -> str | None:
        """The name under which it takes a mask that is 1 on real tokens."""
        return None

    def prompt_tokens(self) -> int:
        """How many tokens it puts before a text, and drops again from its own hidden states."""
        return 0

    def most_tokens(self) -> int | None:
        return None

    def adapters_on(self) -> list[str]:
        return []

    def leading_tokens(self) -> int:
        """How many class and register tokens come before an image's patches."""
        return 0

    def patch_size(self) -> tuple[int, int] | None:
        """The height and width, in pixels, of the patches that it first cuts an image into."""
        return None

    def embeds_padding(self) -> bool:
        """Whether its own embedding is defined on the padded input."""
        return False

    def is_head(self, name: str, module: nn.Module) -> bool:
        """Whether this linear layer gives a task's logits."""
        return False
