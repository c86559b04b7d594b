"""Tells whether each row starts with a name that the header has no field for, as R writes it."""

from collections.abc import Sequence
from itertools import pairwise

from rrdph_jax.data.messages import show, warn
from rrdph_jax.data.numerals import is_number
from rrdph_jax.errors import DataError

# Fewer increasing numbers than this are too often increasing by chance.
_TELLING_RUN = 5


def has_row_names(
    rows: Sequence[Sequence[str]],
    quoted: list[bool],
    delimiter: str,
    first_name: str,
    *,
    first_is_needed: bool,
) -> bool:
    """Decide for rows that all have one field more than the header.

    The extra field may also be the last: an empty one after a trailing delimiter, or a part of a
    cell that holds the delimiter.

    Args:
        rows: The data rows.
        quoted: Which fields of the first row stand in quotes.
        delimiter: What separates the fields.
        first_name: The header's first name.
        first_is_needed: Whether the caller asked for that column.
    """
    firsts = [row[0] for row in rows]
    if len(set(firsts)) < len(firsts):
        return False
    has_bare_number = any(is_number(x) and not q for x, q in zip(rows[0], quoted, strict=False))
    # R quotes a row's name even if it is a number, and no other number.
    if quoted[0] and is_number(firsts[0]) and has_bare_number:
        return True
    ends_empty = not any(row[-1] for row in rows)
    if quoted[0] and has_bare_number and (quoted[-1] or (not ends_empty and delimiter != ",")):
        return True
    if not ends_empty:
        # An unquoted decimal comma in every row would give one more field too.
        return delimiter != "," and firsts == [str(i + 1) for i in range(len(firsts))]
    if quoted[-1] or _could_number_rows(firsts):
        doubt = (
            "Each row has one field more than the header, and the last is empty. So the first "
            f"field is either the column {show(first_name)} or holds row names."
        )
        advice = "Add a name to the header: at its start for row names, or else at its end."
        if first_is_needed or quoted[-1]:
            raise DataError(f"{doubt} {advice}")
        warn(f"{doubt} It was read as that column. {advice}")
    return False


def _could_number_rows(cells: list[str]) -> bool:
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    numbers = [int(cell) for cell in cells]
    consecutive = max(numbers) - min(numbers) == len(numbers) - 1
    increasing = all(a < b for a, b in pairwise(numbers))
    return consecutive or (increasing and len(numbers) >= _TELLING_RUN)
