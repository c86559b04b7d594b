"""The file of a fit, a posterior or a batch: versioned JSON that holds no code and no rows."""

import hashlib
import json
import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from rrdph_jax.analysis import FitRecord
from rrdph_jax.data import Observations, label_of
from rrdph_jax.results.storage.saved_estimates import estimate_json, read_estimate
from rrdph_jax.results.storage.saved_values import Section, laid_out, plain
from rrdph_jax.support import RRDPHError, StorageError, write_atomically

FORMAT = "rrdph-jax"
VERSION = 4


def save(content: dict[str, Any], path: str | os.PathLike[str], *rows: Observations | None) -> None:
    """Write what came of these rows. If that fails, an old file at the path is left whole."""
    spare_data(path, *rows)
    entries = plain({"format": FORMAT, "version": VERSION} | content)
    text = laid_out(entries | {"checksum": checksum(entries)}) + "\n"
    try:
        write_atomically(path, text)
    except OSError as error:
        reason = error.strerror or error
        raise StorageError(f"Cannot write {os.fspath(path)!r}: {reason}.") from error


def spare_data(path: str | os.PathLike[str], *tables: Observations | None) -> None:
    """Refuse to write over a file that some rows were read from."""
    target = Path(os.path.expanduser(path))
    for file in (rows.source_rows.file for rows in tables if rows is not None):
        if file and file.is_file() and target.exists() and file.samefile(target):
            raise StorageError(f"Cannot write {os.fspath(path)!r}: the data were read from it.")


def read(path: str | os.PathLike[str], classes: Mapping[str, type]) -> Any:
    """What a file holds. `classes` has the class to make for "fit", "posterior" and "batch"."""
    name = repr(os.fspath(path))
    entries = _parse(path, name)
    if not isinstance(entries, dict) or entries.get("format") != FORMAT:
        raise StorageError(f"{name} is not a saved fit. Write one with fit.save or with --save.")
    if type(version := entries.get("version")) is int and version > VERSION:
        raise StorageError(
            f"{name} has format version {version}, from a newer release; this one reads up to "
            f"version {VERSION}. Upgrade rrdph-jax."
        )
    saved = Section(entries)
    try:
        if saved.get("version", int) < 1:
            saved.refuse("version", "should be at least 1")
        # The checksum comes last, because the other checks can say what is wrong.
        is_batch = saved.choice("kind", classes) == "batch"
        estimate = (_read_batch if is_batch else read_estimate)(saved, classes)
        if saved.get("checksum", str) != checksum(entries):
            saved.refuse("checksum", "does not match, so the file was changed after it was saved")
    except (RRDPHError, OverflowError, RecursionError) as error:
        raise StorageError(f"{name} is damaged: {str(error).rstrip('.')}.") from error
    return estimate


def checksum(entries: dict[str, Any]) -> str:
    """A digest of the values, whatever the spacing, the keys' order and the numbers' spelling."""
    rest = json.dumps({key: value for key, value in entries.items() if key != "checksum"})
    # Adding 0 turns -0.0 into 0.0.
    values = json.loads(rest, parse_int=float, parse_float=lambda text: float(text) + 0)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _parse(path: str | os.PathLike[str], name: str) -> Any:
    try:
        raw = Path(os.path.expanduser(path)).read_bytes()
    except OSError as error:
        raise StorageError(f"Cannot read {name}: {error.strerror or error}.") from None
    try:
        return json.loads(raw, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        if raw.lstrip().startswith(b"{"):
            raise StorageError(f"{name} is damaged or cut short: not JSON ({error}).") from None
        what = "not JSON" if raw.strip() else "empty"
        raise StorageError(f"{name} is not a saved fit: it is {what}.") from None


def _refuse_constant(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a number")


def batch_json(
    fits: Sequence[tuple[FitRecord, list[str]]], labels: Sequence[Any], by: Sequence[Any]
) -> dict[str, Any]:
    """The fits come with their misfits. A label that JSON cannot hold becomes text."""

    def written(label: Any) -> Any:
        if isinstance(label := plain(label), list):
            return list(map(written, label))
        return label if isinstance(label, str | int | float | None) else label_of(label)

    each = [
        estimate_json(fit, misfits) if np.isfinite(fit.theta).all() else {"failure": fit.status}
        for fit, misfits in fits
    ]
    return {"kind": "batch", "by": written(list(by)), "labels": written(list(labels)), "fits": each}


def _read_batch(saved: Section, classes: Mapping[str, type]) -> Any:
    def label(value: Any) -> Hashable:
        if isinstance(value, dict):
            saved.refuse("labels", "and 'by' should hold texts and numbers")
        return tuple(map(label, value)) if isinstance(value, list) else value

    sections, labels = saved.sections("fits"), label(saved.get("labels", list))
    fits = {x: read_estimate(x, {"fit": classes["fit"]}) for x in sections if "failure" not in x}
    if not fits or len(sections) != len(saved.raw("labels")):
        saved.refuse("fits", "should hold one for each label, and not all failed")
    first: Any = next(iter(fits.values()))
    each = [fits.get(x) or first.failed(x.get("failure", str)) for x in sections]
    return classes["batch"](each, labels, label(saved.get("by", list)))
