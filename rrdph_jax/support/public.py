"""The face that a public class shows to tab completion and to the reference."""

import dataclasses
from typing import ClassVar


class Public:
    """Shows only the attributes that its classes list in `_public`, and those of a user's subclass.

    "*fields" in that list stands for all the fields of a dataclass.
    """

    _public: ClassVar[str] = ""

    def __dir__(self) -> list[str]:
        shown = public_names(type(self))
        return [name for name in super().__dir__() if name in shown or name.startswith("_")]


def public_names(cls: type) -> set[str]:
    """The attributes of a `Public` class that the manual promises."""
    names: set[str] = set()
    for base in cls.__mro__:
        names |= set(vars(base).get("_public", "").split())
        if not base.__module__.startswith(("rrdph_jax.", "equinox.")):
            names |= {*vars(base), *getattr(base, "__annotations__", ())}
    if "*fields" in names and dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return names
