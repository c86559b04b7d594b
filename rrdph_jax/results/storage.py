"""Saved fits: versioned JSON that holds no code and no rows."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NoReturn

from rrdph_jax.atomic import write_atomically
from rrdph_jax.data.schemes import SCHEMES
from rrdph_jax.errors import RRDPHError, StorageError
from rrdph_jax.models.iem import IEM
from rrdph_jax.prediction.fitted import FittedModel
from rrdph_jax.results.saved_estimates import F, P, estimate_json, read_estimate
from rrdph_jax.results.saved_values import Section, laid_out, plain

FORMAT = "rrdph-jax"
VERSION = 3


def save(estimate: FittedModel, path: str | os.PathLike[str]) -> None:
    """Write a fit or a posterior. If that fails, an old file at the path is left whole."""
    entries = plain({"format": FORMAT, "version": _version_for(estimate)} | estimate_json(estimate))
    text = laid_out(entries | {"checksum": checksum(entries)}) + "\n"
    try:
        write_atomically(path, text)
    except OSError as error:
        reason = error.strerror or error
        raise StorageError(f"Cannot write {os.fspath(path)!r}: {reason}.") from error


def _version_for(estimate: FittedModel) -> int:
    """The first version that can hold it, so that older releases read all that they can."""
    model = getattr(estimate, "model", None)
    if isinstance(model, IEM) and model.has_offsets:
        return 3
    is_extended = isinstance(model, IEM) and not model.is_the_papers
    has_schemes = any(role in getattr(estimate, "columns", ()) for role in SCHEMES)
    return 2 if is_extended or has_schemes or getattr(estimate, "penalty", None) else 1


def read(path: str | os.PathLike[str], fit_type: type[F], posterior_type: type[P]) -> F | P:
    """The inverse of `save`, as one of these two types."""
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
        estimate = read_estimate(saved, fit_type, posterior_type)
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
