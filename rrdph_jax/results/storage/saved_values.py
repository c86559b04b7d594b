"""Numbers and arrays as strict JSON, and back with their types and shapes checked."""

import json
import math
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

import numpy as np

from rrdph_jax.support import StorageError

_SPECIAL = {None: math.nan, "Infinity": math.inf, "-Infinity": -math.inf}
_MOST_ZEROS = 10_000
_KINDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "an object",
}


def plain(value: Any, *, infinities: bool = True) -> Any:
    """Strict JSON values. NaN becomes null, and an infinity its name or else null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item, infinities=infinities) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, infinities=infinities) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value) if infinities and math.isinf(value) else None
    return value


def laid_out(value: Any, indent: str = "") -> str:
    """JSON text with a line for each key, and for each row of a matrix."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {laid_out(x, inner)}" for key, x in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(x and isinstance(x, list | dict) for x in value):
        return "[\n" + ",\n".join(inner + laid_out(x, inner) for x in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def matrix_json(matrix: np.ndarray) -> dict[str, Any]:
    """A matrix in the order that it has in memory, on which a product's last bits depend.

    A large one that is mostly 0, as those of group effects are, is a list of its other entries.
    """
    if matrix.size > _MOST_ZEROS + 3 * len(places := np.flatnonzero(matrix)):
        return {"n_columns": matrix.shape[1], "places": places, "values": matrix.flat[places]}
    return {"columns": matrix.T} if matrix.flags.fnc else {"rows": matrix}


class Section:
    """An object of a saved file. Whatever is wrong with an entry is an error that names it."""

    def __init__(self, entries: dict[str, Any], place: str = "") -> None:
        self.entries = entries
        self._place = place

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def refuse(self, key: str, problem: str) -> NoReturn:
        """Raise a StorageError about an entry."""
        raise StorageError(f"{self._place + key!r} {problem}")

    def raw(self, key: str) -> Any:
        """An entry of any type."""
        if key not in self:
            self.refuse(key, "is missing")
        return self.entries[key]

    def get(self, key: str, kind: type) -> Any:
        """An entry of one JSON type."""
        return self._typed(key, self.raw(key), kind)

    def section(self, key: str) -> "Section":
        """An entry that is itself an object."""
        return Section(self.get(key, dict), f"{self._place}{key}.")

    def sections(self, key: str) -> list["Section"]:
        """An entry that is a list of objects. If it is missing, there are none."""
        items = enumerate(self.get(key, list) if key in self else [])
        return [Section(self._typed(key, x, dict), f"{self._place}{key}.{k}.") for k, x in items]

    def choice(self, key: str, choices: Collection[str]) -> str:
        """An entry that is one of a few words."""
        if (word := self.get(key, str)) not in choices:
            self.refuse(key, f"should be one of {', '.join(choices)}, not {word!r:.40}")
        return word

    def positive(self, key: str) -> float:
        """A finite number above 0."""
        if not 0 < (number := self.get(key, float)) < math.inf:
            self.refuse(key, "should be a positive number")
        return number

    def texts(self, key: str) -> list[str]:
        """A list of strings."""
        return [self._typed(key, item, str) for item in self.get(key, list)]

    def array(
        self, key: str, *shape: int | None, kind: type = float, finite: bool = True
    ) -> np.ndarray:
        """An array of this shape, in which None stands for any length."""
        cells = np.array(self.get(key, list), object)
        if cells.ndim != len(shape) or any(
            size not in (None, got) for size, got in zip(shape, cells.shape, strict=True)
        ):
            wanted = " x ".join("any" if size is None else str(size) for size in shape)
            self.refuse(key, f"should have shape {wanted}, not {' x '.join(map(str, cells.shape))}")
        values: np.ndarray = np.array([self._typed(key, x, kind) for x in cells.flat], kind)
        if finite and not np.isfinite(values).all():
            self.refuse(key, "should hold only finite numbers")
        return values.reshape(cells.shape)

    def matrix(self, key: str, n_rows: int) -> np.ndarray:
        """A matrix with so many rows, in the memory order that `matrix_json` recorded."""
        saved = self.section(key)
        if "places" in saved:
            places, n_columns = saved.array("places", None, kind=int), saved.get("n_columns", int)
            if not 0 <= n_columns <= n_rows or np.any(
                (places < 0) | (places >= n_rows * n_columns)
            ):
                saved.refuse("places", "should lie within the matrix")
            matrix = np.zeros((n_rows, n_columns))
            matrix.flat[places] = saved.array("values", len(places))
            return matrix
        if "columns" in saved:
            return saved.array("columns", None, n_rows).T
        return saved.array("rows", n_rows, None)

    def _typed(self, key: str, value: Any, kind: type) -> Any:
        if kind is float and isinstance(value, str | None):
            value = _SPECIAL.get(value, value)
        # Other programs write 2.0 as 2.
        if kind is float and type(value) is int:
            value = float(value)
        if type(value) is not kind:
            self.refuse(key, f"should hold {_KINDS[kind]}, not {json.dumps(value):.40}")
        return value
