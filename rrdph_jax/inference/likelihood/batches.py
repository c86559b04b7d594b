"""Apply a compiled function to each member of a batch: a data set, with arguments of its own."""

import concurrent.futures
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from rrdph_jax.inference.likelihood.placement import Placement, XlaOptions, count_cores
from rrdph_jax.inference.likelihood.problem import Problem, split_over
from rrdph_jax.support import LARGE, next_multiple, program, round_up

Result = TypeVar("Result")

_MOST_SIDE_BY_SIDE = 1024
_BYTES_FOR_THREADS = 2e9
# A narrower program is compiled once idle members would cost a core so many seconds a pass.
_IDLE_ON_CPU = 0.15
_IDLE_ON_ACCELERATOR = 5.0


class Member(NamedTuple):
    """The position of a data set, and the arguments that follow its problem."""

    dataset: int
    arguments: tuple[PyTree, ...]


@program("function", store=LARGE)
def _one_member(function: Callable[..., Result], problem: Problem, arguments: PyTree) -> Result:
    return function(problem, *arguments)


def map_members(
    function: Callable[..., Result], stacked: Problem, members: Member, mesh: Mesh | None = None
) -> Result:
    """function(problem, *arguments) for stacked members. Each device of a mesh gets all results."""

    def own_share(members: Member, stacked: Problem) -> Result:
        def one(member: Member) -> Result:
            # One data set's arrays are the same for all members, so `vmap` need not copy them.
            dataset = member.dataset if len(stacked.basis) > 1 else 0
            return function(jax.tree.map(lambda x: x[dataset], stacked), *member.arguments)

        in_turn = stacked.schedule.loop.stops_early
        found = jax.lax.map(one, members) if in_turn else jax.vmap(one)(members)
        return found if mesh is None else jax.lax.all_gather(found, mesh.axis_names[0], tiled=True)

    return split_over(mesh, own_share)(members, stacked)


_many_members = program("function", "mesh", store=LARGE)(map_members)


class Batches:
    """Stacked problems on their devices, and the means to work through any number of members.

    On the serial schedule each core takes one member at a time. On the parallel one they go side by
    side under `vmap`, as many as the memory holds. A mesh splits the batch, unless it has the rows.
    """

    def __init__(self, stacked: Problem, placement: Placement, passes: int) -> None:
        """`passes` is a guess at the passes over each data set, to weigh against compiling."""
        self.stacked = stacked
        self.placement = placement
        self.first = jax.tree.map(lambda x: x[0], stacked)
        self._batch_mesh = None if stacked.mesh else placement.mesh
        self._mesh = stacked.mesh or placement.mesh
        self._in_turn = stacked.schedule.loop.stops_early
        self._seconds = self.first.seconds()
        self._total_seconds = passes * self._seconds * len(stacked.basis)
        self._options: dict[Hashable, XlaOptions] = {}
        self._widths: dict[Hashable, set[int]] = {}
        self._problems: dict[int, Problem] = {}

    def work_through(
        self,
        function: Callable[..., Result],
        batch: Sequence[Member],
        onward: Callable[[int, Result], tuple[PyTree, ...] | None] = lambda k, result: None,
        share: float = 0.0,
        memory: float = 1.0,
    ) -> list[Result]:
        """Each member's last result of function(problem, *arguments).

        Args:
            function: What is compiled.
            batch: The members.
            onward: From member k's result, the arguments of its next call, or None if it is done.
            share: About how much of all the passes this function will take.
            memory: What a member needs side by side, over the estimate for a value and gradient.
        """
        if not batch:
            return []
        members = list(batch)
        results: dict[int, Result] = {}
        waiting = list(reversed(range(len(members))))
        taking, stop = threading.Lock(), threading.Event()
        kind = function, jax.tree.structure(members[0])
        if kind not in self._options:
            self._options[kind] = self.placement.compiler_options(share * self._total_seconds)
        bytes_each = memory * self.first.working_bytes()

        def goes_on(k: int, result: Result) -> bool:
            results[k] = result
            if (arguments := onward(k, result)) is not None:
                members[k] = Member(members[k].dataset, arguments)
            return arguments is not None

        def worker() -> None:
            active: list[int] = []
            while not stop.is_set():
                with taking:
                    if not (active or waiting):
                        return
                    width = self._width(kind, len(active) + len(waiting), bytes_each)
                    active += [waiting.pop() for _ in range(min(width - len(active), len(waiting)))]
                own = [members[k] for k in active]
                with self.placement.settings():
                    found = self._call(function, own, width, self._options[kind])
                active = [k for k, result in zip(active, found, strict=True) if goes_on(k, result)]

        if (threads := min(self._count_threads(), len(members))) == 1:
            worker()
        else:
            _in_threads(worker, threads, stop)
        return [results[k] for k in range(len(members))]

    def _count_threads(self) -> int:
        # Processes must issue their calls in the same order, so a mesh gets one thread.
        if self._mesh is not None or not (self._in_turn and self.placement.on_cpu):
            return 1
        each = self.first.working_bytes() + self.first.fallback_bytes()
        return int(np.clip(_BYTES_FOR_THREADS // each, 1, count_cores()))

    def _width(self, kind: Hashable, n_members: int, bytes_each: float) -> int:
        """How many members a call takes. Each width is a program, so known ones are preferred."""
        n_devices = self._batch_mesh.size if self._batch_mesh else 1
        if self._in_turn:
            return n_devices
        known = self._widths.setdefault(kind, set())
        most = min(self.stacked.schedule.batch_size(bytes_each), _MOST_SIDE_BY_SIDE)
        fitting = min(round_up(next_multiple(n_members, n_devices) // n_devices), most) * n_devices
        width = min((w for w in known if w >= n_members), default=max(known, default=fitting))
        idle_seconds = (width - fitting) * self._seconds / n_devices
        bearable = _IDLE_ON_CPU if self.placement.on_cpu else _IDLE_ON_ACCELERATOR
        if width >= 2 * fitting and idle_seconds > bearable:
            width = fitting
        known.add(width)
        return width

    def _call(
        self,
        function: Callable[..., Result],
        members: list[Member],
        width: int,
        options: XlaOptions,
    ) -> list[Result]:
        if self._in_turn and self._mesh is None:
            ((dataset, arguments),) = members
            run = _one_member.with_options(options)
            return [jax.device_get(run(function, self._problem(dataset), arguments))]
        filled = members + members[-1:] * (width - len(members))
        batch = jax.tree.map(lambda *x: np.stack(x), *filled)
        if self._mesh is not None:
            batch = self.placement.put(batch, self._mesh, split=self._batch_mesh is not None)
        run_many = _many_members.with_options(options)
        results = jax.tree.map(
            np.asarray, run_many(function, self._placed, batch, self._batch_mesh)
        )
        return [jax.tree.map(lambda x, k=k: x[k], results) for k in range(len(members))]

    def _problem(self, dataset: int) -> Problem:
        if dataset not in self._problems:
            own = jax.tree.map(lambda x: x[dataset], self.stacked)
            self._problems[dataset] = self.placement.put(own)
        return self._problems[dataset]

    @functools.cached_property
    def _placed(self) -> Problem:
        return self.placement.put(self.stacked, self._mesh)


def _in_threads(work: Callable[[], None], threads: int, stop: threading.Event) -> None:
    """Call `work` in each of so many threads. `stop` is set if one fails, or on Ctrl-C."""
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        try:
            for future in concurrent.futures.as_completed(
                pool.submit(work) for _ in range(threads)
            ):
                future.result()
        finally:
            stop.set()
