"""How a covariate was written in training, which decides how its later cells are read."""

from dataclasses import dataclass
from enum import StrEnum

from rrdph_jax.data.precision import FALLBACK, WIDTHS


class Kind(StrEnum):
    """What the cells of a column are."""

    NUMBERS = "numbers"  # stored as numbers or in a format ($5, 2.50), so no spelling is special
    TRUTHS = "truths"  # true and false
    PLAIN = "plain"  # text with numbers as programs write them: 1, 2.0, 0.5
    SPELT = "spelt"  # text with numbers, some written in a way of their own: 1.9, 1.10
    TEXT = "text"  # anything else: words, codes such as 007, or both 1.1 and 1.10


@dataclass(frozen=True)
class Convention:
    """How one column was written.

    Attributes:
        kind: What its cells were.
        mark: Its decimal mark, if it was text and its table gave a sign of one.
        delimiter: The delimiter of its file, if it came from delimited text.
        bits: The width of its floats.
    """

    kind: Kind
    mark: str | None = None
    delimiter: str | None = None
    bits: int = FALLBACK

    def __post_init__(self) -> None:
        if self.mark not in (None, ".", ",") or self.bits not in WIDTHS:
            raise ValueError("a column has an unknown decimal mark or width")

    def mark_in(self, delimiter: str | None) -> str | None:
        """The decimal mark to expect of a frame, or of a file with this delimiter."""
        if self.mark is not None and delimiter in (None, self.delimiter):
            return self.mark
        return "." if delimiter == "," else None
