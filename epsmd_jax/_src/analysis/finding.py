"""What a check found."""

import dataclasses

from epsmd_jax._src.support import PyTree


@dataclasses.dataclass(frozen=True)
class Finding:
    """The outcome of a check; it prints as its message.

    Attributes:
        violated: Whether the check found the assumption broken. `False` is no proof that it holds.
        witness: What breaks it, as each check describes, or `None`.
        message: The outcome in words.
    """

    violated: bool
    witness: PyTree
    message: str

    def __str__(self) -> str:
        return self.message
