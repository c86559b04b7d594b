"""How the library calls JAX: in float64, never in a fork, and with a bounded store of programs.

`jax.jit` keeps a program for each shape of its arguments, with its memory and its memory maps, for
as long as the function lives. So here each shape gets a function of its own, and those that have
gone longest unused are dropped. A user's own programs are never touched.
"""

import collections
import contextlib
import functools
import inspect
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from rrdph_jax.support.errors import RRDPHError

_first_process: list[int] = []


def refuse_forked_worker() -> None:
    """Raise in a fork of a process that has computed, where JAX would hang."""
    if not _first_process:
        _first_process.append(os.getpid())
    if _first_process[0] != os.getpid():
        raise RRDPHError(
            "This worker was forked from a process that had already used JAX, whose threads do not "
            "survive a fork. Start workers with multiprocessing.get_context('spawn'), or pass all "
            "the data sets to fit_many, which uses every core."
        )


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Compute in float64, and outside any mesh that the caller has set."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with jax.enable_x64(True), jax.set_mesh(None) if has_mesh else contextlib.nullcontext():
        yield


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that computes with JAX, and returns no JAX array."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        refuse_forked_worker()
        with own_settings():
            return function(*args, **kwargs)

    return call


# A program with the likelihood in it takes about 30 MB, and a small one about 2.
MOST_LARGE = 32
MOST_SMALL = 256


class _Compiled:
    """A function for one shape of arguments. Of several threads, only the first compiles it."""

    def __init__(self, jitted: Callable[..., Any]) -> None:
        self._jitted = jitted
        self._first_call = threading.RLock()
        self._called = False

    def __call__(self, *args: Any) -> Any:
        if self._called:
            return self._jitted(*args)
        with self._first_call:
            result = self._jitted(*args)
            self._called = True
        return result


class _Store:
    """The programs that were used most recently."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._programs: collections.OrderedDict[Hashable, _Compiled] = collections.OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._programs)

    def get(self, key: Hashable, make: Callable[[], _Compiled]) -> _Compiled:
        with self._lock:
            if key not in self._programs:
                self._programs[key] = make()
            self._programs.move_to_end(key)
            while len(self._programs) > self.size:
                self._programs.popitem(last=False)
            return self._programs[key]


LARGE = _Store(MOST_LARGE)
SMALL = _Store(MOST_SMALL)


class Program(Generic[Result]):
    """A function that is compiled as by `jax.jit`, and kept in a store."""

    def __init__(
        self,
        function: Callable[..., Result],
        static: Sequence[str] = (),
        store: _Store = SMALL,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._signature = inspect.signature(function)
        self._static = static
        self._store = store
        self._options = dict(options or {})

    def with_options(self, options: Mapping[str, Any]) -> "Program[Result]":
        """The same with options for XLA. It cannot then be called under a caller's `jit`."""
        return Program(self._function, self._static, self._store, options)

    def __call__(self, *args: Any, **kwargs: Any) -> Result:
        """NumPy arrays may stand for the function's JAX arrays."""
        refuse_forked_worker()
        arrays = self._signature.bind(*args, **kwargs).arguments
        static = {name: arrays.pop(name) for name in self._static if name in arrays}
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple(map(np.shape, leaves))
        key = self._function, structure, shapes, *static.items(), *self._options.items()
        return self._store.get(key, functools.partial(self._jit, static))(arrays)

    def _jit(self, static: dict[str, Any]) -> _Compiled:
        function = self._function

        def call(arrays: dict[str, Any]) -> Result:
            return function(**arrays, **static)

        call.__name__ = function.__name__
        return _Compiled(jax.jit(call, compiler_options=self._options or None))


def program(
    *static: str, store: _Store = SMALL
) -> Callable[[Callable[..., Result]], Program[Result]]:
    """Use this in place of `jax.jit` where shapes follow the data. Name the static arguments."""
    return functools.partial(Program, static=static, store=store)
