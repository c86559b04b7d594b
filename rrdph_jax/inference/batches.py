"""Apply a compiled function to many lanes: each a data set, with arguments of its own."""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from rrdph_jax.arrays import next_multiple, round_up
from rrdph_jax.inference.placement import Options, Placement, compiler_options, count_cores
from rrdph_jax.inference.problem import Problem
from rrdph_jax.programs import LARGE, program

Result = TypeVar("Result")

# A Hessian's memory over the estimate for a gradient. XLA's buffers for the parallel schedule, when
# compiled for a CPU, come to between 1.2 (a convolution) and 8.7 (additive means with frailty).
HESSIAN_MEMORY = 10.0

_MOST_SIDE_BY_SIDE = 1024
_BYTES_FOR_THREADS = 2e9
# A narrower program is compiled once idle lanes would cost a core so many seconds a pass.
_IDLE_ON_CPU = 0.15
_IDLE_ON_ACCELERATOR = 5.0


class Lane(NamedTuple):
    """The position of a data set, and the arguments that follow its problem."""

    dataset: int
    arguments: tuple[PyTree, ...]


@program("function", store=LARGE)
def _one_lane(function: Callable[..., Result], problem: Problem, arguments: PyTree) -> Result:
    return function(problem, *arguments)


def map_lanes(
    function: Callable[..., Result], stacked: Problem, lanes: Lane, mesh: Mesh | None = None
) -> Result:
    """function(problem, *arguments) for stacked lanes. Every device of a mesh gets all results."""

    def one(stacked: Problem, lane: Lane) -> Result:
        # One data set's arrays are the same for all lanes, so `vmap` need not copy them.
        dataset = lane.dataset if len(stacked.basis) > 1 else 0
        return function(jax.tree.map(lambda x: x[dataset], stacked), *lane.arguments)

    def own_lanes(stacked: Problem, lanes: Lane) -> Result:
        if stacked.schedule.loop.stops_early:
            return jax.lax.map(functools.partial(one, stacked), lanes)
        return jax.vmap(functools.partial(one, stacked))(lanes)

    if mesh is None:
        return own_lanes(stacked, lanes)

    def gathered(stacked: Problem, lanes: Lane) -> Result:
        return jax.lax.all_gather(own_lanes(stacked, lanes), mesh.axis_names[0], tiled=True)

    whole, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    sharded = jax.shard_map(
        gathered, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )
    return sharded(stacked, lanes)


_many_lanes = program("function", "mesh", store=LARGE)(map_lanes)


class Lanes:
    """Stacked problems on their devices, and the means to work through any number of lanes.

    On the serial schedule each core takes one lane at a time. On the parallel one they go side by
    side under `vmap`, as many as the memory holds. A mesh splits the lanes, unless it has the rows.
    """

    def __init__(self, stacked: Problem, placement: Placement, passes: int) -> None:
        """`passes` is a guess at the passes over each data set, to weigh against compiling."""
        self.stacked = stacked
        self.placement = placement
        self.first = jax.tree.map(lambda x: x[0], stacked)
        self._lane_mesh = None if stacked.mesh else placement.mesh
        self._mesh = stacked.mesh or placement.mesh
        self._in_turn = stacked.schedule.loop.stops_early
        self._seconds = self.first.seconds()
        self._total_seconds = passes * self._seconds * len(stacked.basis)
        self._options: dict[Hashable, Options] = {}
        self._widths: dict[Hashable, set[int]] = {}
        self._problems: dict[int, Problem] = {}

    def work_through(
        self,
        function: Callable[..., Result],
        count: int,
        lane: Callable[[int], Lane],
        is_done: Callable[[int, Result], bool],
        share: float = 1.0,
        *,
        memory: float = 1.0,
    ) -> None:
        """Call the function on lane(k), for each k below `count`, until is_done(k, result).

        `share` is about how much of all the passes this function will take. `memory` is how much
        each lane needs side by side, as a multiple of the estimate for a value and gradient.
        """
        if not count:
            return
        waiting = list(reversed(range(count)))
        taking = threading.Lock()
        kind = function, jax.tree.structure(lane(0))
        if kind not in self._options:
            self._options[kind] = compiler_options(self.placement, share * self._total_seconds)
        options = self._options[kind]
        bytes_each = memory * self.first.working_bytes()

        def worker(_: int, stop: threading.Event) -> None:
            active: list[int] = []
            while not stop.is_set():
                with taking:
                    if not (active or waiting):
                        return
                    width = self._width(kind, len(active) + len(waiting), bytes_each)
                    active += [waiting.pop() for _ in range(min(width - len(active), len(waiting)))]
                results = self._call(function, [lane(k) for k in active], width, options)
                active = [k for k, x in zip(active, results, strict=True) if not is_done(k, x)]

        threads = min(self._count_threads(), count)
        self.placement.in_threads(worker, threads, threads)

    def apply(
        self, function: Callable[..., Result], lanes: Sequence[Lane], *, memory: float = 1.0
    ) -> list[Result]:
        """The function's result for each lane, where that is little of the whole work."""
        results: dict[int, Result] = {}

        def keep(k: int, result: Result) -> bool:
            results[k] = result
            return True

        self.work_through(function, len(lanes), lanes.__getitem__, keep, share=0.0, memory=memory)
        return [results[k] for k in range(len(lanes))]

    def _count_threads(self) -> int:
        # Processes must issue their calls in the same order, so a mesh gets one thread.
        if self._mesh is not None or not (self._in_turn and self.placement.on_cpu):
            return 1
        each = self.first.working_bytes() + self.first.fallback_bytes()
        return int(np.clip(_BYTES_FOR_THREADS // each, 1, count_cores()))

    def _width(self, kind: Hashable, n_lanes: int, bytes_each: float) -> int:
        """How many lanes a call takes. Each width is a program, so a known one is preferred."""
        n_devices = self._lane_mesh.size if self._lane_mesh else 1
        if self._in_turn:
            return n_devices
        known = self._widths.setdefault(kind, set())
        most = min(self.stacked.schedule.batch_size(bytes_each), _MOST_SIDE_BY_SIDE)
        fitting = min(round_up(next_multiple(n_lanes, n_devices) // n_devices), most) * n_devices
        width = min((w for w in known if w >= n_lanes), default=max(known, default=fitting))
        idle_seconds = (width - fitting) * self._seconds / n_devices
        bearable = _IDLE_ON_CPU if self.placement.on_cpu else _IDLE_ON_ACCELERATOR
        if width >= 2 * fitting and idle_seconds > bearable:
            width = fitting
        known.add(width)
        return width

    def _call(
        self, function: Callable[..., Result], lanes: list[Lane], width: int, options: Options
    ) -> list[Result]:
        if self._in_turn and self._mesh is None:
            ((dataset, arguments),) = lanes
            run = _one_lane.with_options(options)
            return [jax.device_get(run(function, self._problem(dataset), arguments))]
        filled = lanes + lanes[-1:] * (width - len(lanes))
        batch = jax.tree.map(lambda *x: np.stack(x), *filled)
        if self._mesh is not None:
            batch = self.placement.put(batch, self._mesh, split=self._lane_mesh is not None)
        run_many = _many_lanes.with_options(options)
        results = jax.tree.map(np.asarray, run_many(function, self._placed, batch, self._lane_mesh))
        return [jax.tree.map(lambda x, k=k: x[k], results) for k in range(len(lanes))]

    def _problem(self, dataset: int) -> Problem:
        if dataset not in self._problems:
            own = jax.tree.map(lambda x: x[dataset], self.stacked)
            self._problems[dataset] = self.placement.put(own)
        return self._problems[dataset]

    @functools.cached_property
    def _placed(self) -> Problem:
        return self.placement.put(self.stacked, self._mesh)
