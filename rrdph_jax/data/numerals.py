"""The number that a cell stands for, as people write it or as a narrow float holds it.

Text is read under a decimal point and under a decimal comma. A float of 16 or 32 bits stands for
its shortest decimal: the float32 nearest to 0.1 lies above 0.1, but means it.
"""

import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

NO_NUMBER = frozenset({"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"})

_LONGEST_NUMERAL = 1000
_SIGNS = "$¢£¤¥฿\u20a0-\u20c0"
_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR"
_CURRENCY = rf"(?:US|CA|AU|NZ|HK|[ACRS])?[{_SIGNS}]|{_CODES}|kr\.?|zł|Kč"
_DECORATED = re.compile(
    rf"(?P<a>[-+(]?) ?(?P<before>{_CURRENCY})? ?(?P<b>[-+(]?) ?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?(?:[eE][-+]?[0-9]+)?)"
    rf" ?(?P<c>[-)]?) ?(?P<after>{_CURRENCY}|%)?(?P<d>[-)]?)"
)
_SIGN_OF = {"": 1.0, "+": 1.0, "-": -1.0, "()": -1.0}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_PLAIN = re.compile(r"[-+0-9.eE]*")
_POINT_MAY_GROUP = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")

# The widths of floats, in bits.
FULL = 64
_NARROW = {16: np.float16, 32: np.float32}
WIDTHS = (*_NARROW, FULL)


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9][0-9]{{0,2}}([{group}' ])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    lakhs = rf"[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}}"
    whole = f"[0-9]*|{thousands}" + (f"|{lakhs}" if group == "," else "")
    return re.compile(rf"(?:{whole})(?:[{decimal}][0-9]*)?(?:[eE][-+]?[0-9]+)?")


_GRAMMARS = {
    ".": (_grammar(".", ","), str.maketrans("", "", ",' ")),
    ",": (_grammar(",", "."), str.maketrans(",", ".", ".' ")),
}


@dataclass(frozen=True)
class Readings:
    """The value of each cell under either decimal mark; NaN where it has none."""

    point: np.ndarray
    comma: np.ndarray
    missing: np.ndarray

    @property
    def is_number(self) -> np.ndarray:
        return ~(np.isnan(self.point) & np.isnan(self.comma))

    @property
    def mark(self) -> str | None:
        """The decimal mark under which more cells can be read, if there is one."""
        surplus = np.isnan(self.comma).sum() - np.isnan(self.point).sum()
        return None if surplus == 0 else "." if surplus > 0 else ","

    @property
    def ambiguous(self) -> np.ndarray:
        """The cells, such as 1,234, that are a different number under each mark."""
        return (self.point < self.comma) | (self.point > self.comma)

    def under(self, mark: str | None) -> np.ndarray:
        return self.comma if mark == "," else self.point


def read_numbers(cells: list[object]) -> Readings:
    """Read trimmed cells. Those whose currency or % is not the column's have no value."""
    plain = _read_plain(cells)
    if plain is not None:
        return plain
    read = [_read_cell(cell) for cell in cells]
    point = np.array([reading[0] for reading in read], dtype=float)
    comma = np.array([reading[1] for reading in read], dtype=float)
    units = Counter(reading[2] for reading in read if reading[2])
    if units:
        usual = units.most_common(1)[0][0]
        # A bare 12 among amounts in dollars is dollars, but among percentages it is unclear.
        allowed = {usual} if usual == "%" else {usual, ""}
        odd = np.array([reading[2] not in allowed for reading in read]) & (point != 0)
        point[odd] = comma[odd] = np.nan
    missing = [isinstance(cell, str) and cell.lower() in NO_NUMBER for cell in cells]
    return Readings(point, comma, np.array(missing, dtype=bool))


def is_number(cell: object) -> bool:
    """Whether a trimmed cell is a number under either decimal mark."""
    point, comma, _ = _read_cell(cell)
    return not (math.isnan(point) and math.isnan(comma))


def number_in(cell: object, mark: str) -> float:
    """A trimmed cell's value, or NaN. The mark decides only where both would give a number."""
    point, comma, _ = _read_cell(cell)
    preferred, other = (comma, point) if mark == "," else (point, comma)
    return other if math.isnan(preferred) else preferred


def _read_plain(cells: list) -> Readings | None:
    """The fast path, for columns that a program wrote."""
    try:
        texts = ["" if cell in {"NA", "NaN", "nan"} else cell for cell in cells]
        if not _PLAIN.fullmatch("".join(texts)):
            return None
        point = np.array([float(text or "nan") for text in texts])
    except (TypeError, ValueError):
        return None
    comma = np.where(["." in text for text in texts], np.nan, point)
    for position in np.flatnonzero(np.isnan(comma) & (np.abs(point) >= 1)).tolist():
        if _POINT_MAY_GROUP.fullmatch(texts[position]):
            comma[position] = float(texts[position].replace(".", ""))
    return Readings(point, comma, np.isnan(point))


def _read_cell(cell: object) -> tuple[float, float, str]:
    """The cell's value under a decimal point and under a decimal comma, and its unit."""
    nothing = (math.nan, math.nan, "")
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        # float() refuses an integer past its range, but makes such a Decimal infinite.
        value = float(Decimal(cell) if isinstance(cell, int) else cell)
        return value, value, ""
    if not isinstance(cell, str) or len(cell) > _LONGEST_NUMERAL:
        return nothing
    if not cell.isascii():
        # NFKC makes full-width digits and no-break spaces plain, but would also turn 10² into 102.
        if any(unicodedata.category(character) == "No" for character in cell):
            return nothing
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    match = _DECORATED.fullmatch(cell)
    if match is None:
        infinite = cell.lower() in ("inf", "+inf", "-inf", "infinity", "-infinity")
        return (float(cell), float(cell), "") if infinite else nothing
    sign = _SIGN_OF.get("".join(match.group("a", "b", "c", "d")))
    if sign is None or (match["before"] and match["after"]):
        return nothing
    unit, digits = match["before"] or match["after"] or "", match["digits"]
    point, comma = (
        sign * _value(digits.translate(table), unit) if grammar.fullmatch(digits) else math.nan
        for grammar, table in _GRAMMARS.values()
    )
    return point, comma, unit


def _value(digits: str, unit: str) -> float:
    if unit != "%":
        return float(digits)
    # Shifting the exponent gives the float nearest to 0.071, which 7.1 / 100 does not.
    mantissa, _, exponent = digits.lower().partition("e")
    return float(f"{mantissa}e{int(exponent or 0) - 2}")


def float_bits(values: pd.Series) -> int:
    """The width of a column's floats, however they are wrapped; 64 for any other column."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    if isinstance(dtype, pd.SparseDtype):
        dtype = dtype.subtype
    return min(8 * dtype.itemsize, FULL) if dtype.kind == "f" else FULL


def rounded(values: ArrayLike, bits: ArrayLike) -> np.ndarray:
    """Each value as the nearest float of its width, in float64. One that overflows is kept."""
    result = np.asarray(values, dtype=float)
    for width, narrow_type in _NARROW.items():
        chosen = np.asarray(bits) == width
        if chosen.any():
            with np.errstate(over="ignore"):
                narrow: np.ndarray = result.astype(narrow_type)
            result = np.where(chosen & np.isfinite(narrow), narrow, result)
    return result


def shortest(value: float, bits: int) -> float:
    """The shortest decimal that a narrow float stands for. Any other number is kept."""
    if bits == FULL or value.is_integer() or rounded(value, bits) != value:
        return value
    return float(str(_NARROW[bits](value)))
