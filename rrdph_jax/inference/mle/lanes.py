"""Run many optimisations, each in a lane: a start on one of the stacked data sets."""

import concurrent.futures
import functools
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from rrdph_jax.inference.mle.run import Method, Run, Settings, Status, advance, begin, choose
from rrdph_jax.likelihood.compiling import compiler_options
from rrdph_jax.likelihood.devices import on_device
from rrdph_jax.likelihood.problem import Problem

_LANES_ON_ACCELERATOR = 64
_BYTES_AT_ONCE = 2e9
_USUAL_PASSES = 500


class Ending(NamedTuple):
    """Where a lane stopped."""

    theta: np.ndarray
    value: float
    status: Status
    n_iter: int
    n_evals: int
    trace: np.ndarray


def map_lanes(function: Callable[..., Any], stacked: Problem, lanes: Any, vectorise: bool) -> Any:
    """function(problem, *rest) for each lane (data set, *rest).

    A CPU is quicker with one lane after another, since each then stays in its cache and takes only
    its own number of steps. An accelerator needs them side by side.
    """

    def one(lane: Any) -> Any:
        return function(jax.tree.map(lambda x: x[lane[0]], stacked), *lane[1:])

    return jax.vmap(one)(lanes) if vectorise else jax.lax.map(one, lanes)


def run_lanes(
    function: Callable[..., Any], stacked: Problem, lanes: Any, mesh: Mesh | None, vectorise: bool
) -> Any:
    """`map_lanes`, with the lanes split over a mesh and every result on every device."""
    if mesh is None:
        return map_lanes(function, stacked, lanes, vectorise)

    def part(stacked: Problem, lanes: Any) -> Any:
        results = map_lanes(function, stacked, lanes, vectorise)
        return jax.lax.all_gather(results, mesh.axis_names[0], tiled=True)

    whole, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    sharded = jax.shard_map(
        part, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )
    return sharded(stacked, lanes)


@functools.cache
def _program(level: int | None) -> Any:
    return jax.jit(run_lanes, static_argnums=(0, 3, 4), compiler_options=compiler_options(level))


@functools.cache
def _advancing(method: Method) -> Callable[..., Any]:
    def function(problem: Problem, theta: Any, run: Run, settings: Settings) -> Any:
        run = choose(run.n_evals < 0, begin(method, problem, theta), run)
        return advance(method, problem, run, settings)

    return function


class Runner:
    """Stacked problems on their devices, and the means to work through any number of lanes."""

    def __init__(self, stacked: Problem, mesh: Mesh | None, vectorise: bool | None = None) -> None:
        self.mesh, self._everywhere = mesh, mesh or stacked.mesh
        self._first = jax.tree.map(lambda x: x[0], stacked)
        self.stacked = on_device(stacked, self._everywhere)
        on_cpu = jax.default_backend() == "cpu"
        self.vectorise = not on_cpu if vectorise is None else vectorise
        room = max(1, int(_BYTES_AT_ONCE // self._first.working_bytes()))
        width = min(_LANES_ON_ACCELERATOR, room) if self.vectorise else 4 if mesh else 1
        self.width = width * (mesh.size if mesh else 1)
        # Processes must issue their calls in the same order, so a mesh gets one thread.
        self.threads = min(count_cores(), room) if on_cpu and self._everywhere is None else 1
        self._seconds = self._first.seconds() * len(stacked.n_obs)
        self._compiling = threading.Lock()
        self._compiled: set[Any] = set()

    def _call(self, function: Callable[..., Any], lanes: list[Any], level: int | None) -> list[Any]:
        filled = lanes + lanes[-1:] * (self.width - len(lanes))
        batch = jax.tree.map(lambda *x: np.stack(x), *filled)
        if self._everywhere is not None:
            batch = on_device(batch, self._everywhere, split=self.mesh is not None)
        arguments = function, self.stacked, batch, self.mesh, self.vectorise
        with self._compiling:
            if (kind := (function, level, jax.tree.structure(batch))) not in self._compiled:
                _program(level).lower(*arguments).compile()
                self._compiled.add(kind)
        results = jax.tree.map(np.asarray, _program(level)(*arguments))
        return [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(lanes))]

    def _work(self, n_lanes: int, step: Callable[[list[int]], list[int]]) -> None:
        """Call step(lanes), which returns those that are unfinished, until none is left."""
        waiting, stop = iter(range(n_lanes)), threading.Event()

        def worker() -> None:
            lanes: list[int] = []
            while not stop.is_set():
                lanes += [i for _, i in zip(range(self.width - len(lanes)), waiting, strict=False)]
                if not lanes:
                    return
                lanes = step(lanes)

        if min(self.threads, n_lanes) <= 1:
            return worker()
        with concurrent.futures.ThreadPoolExecutor(self.threads) as pool:
            try:
                for future in [pool.submit(worker) for _ in range(self.threads)]:
                    future.result()
            finally:
                stop.set()

    def _level(self, passes: float) -> int | None:
        """The optimisation level that suits so many passes over each data set."""
        seconds = passes * self._seconds
        return 0 if seconds < 0.5 else 2 if seconds < 15 else None

    def apply(
        self, function: Callable[..., Any], lanes: list[tuple[Any, ...]], passes: float = 1
    ) -> list[Any]:
        """function(problem, *rest) for each lane (data set, *rest). It costs so many passes."""
        results: dict[int, Any] = {}

        def step(chosen: list[int]) -> list[int]:
            found = self._call(function, [lanes[i] for i in chosen], self._level(passes))
            results.update(zip(chosen, found, strict=True))
            return []

        self._work(len(lanes), step)
        return [results[i] for i in range(len(lanes))]

    def optimise(
        self,
        method: Method,
        starts: list[tuple[int, np.ndarray]],
        settings: Settings,
        report: Callable[[float, bool], None] = lambda value, finished: None,
        worth_rescuing: Callable[[list[Ending]], list[bool]] | None = None,
    ) -> list[Ending]:
        """Run each (data set, theta) until it stops."""
        if not starts:
            return []
        shapes = jax.eval_shape(functools.partial(begin, method), self._first, starts[0][1])
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        runs = [blank._replace(n_evals=np.array(-1))] * len(starts)
        traces: list[list[float]] = [[] for _ in starts]

        level = None if self._level(_USUAL_PASSES) is None else 2

        def endings() -> list[Ending]:
            return [
                Ending(
                    r.theta,
                    float(r.value),
                    Status(r.status),
                    int(r.n_iter),
                    int(r.n_evals),
                    np.array(t),
                )
                for r, t in zip(runs, traces, strict=True)
            ]

        def work_through(lanes: list[int], settings: Settings) -> None:
            def step(places: list[int]) -> list[int]:
                chosen = [lanes[place] for place in places]
                given = [(*starts[i], runs[i], settings) for i in chosen]
                for i, (run, values) in zip(
                    chosen, self._call(_advancing(method), given, level), strict=True
                ):
                    runs[i] = run
                    traces[i].extend(values[~np.isnan(values)])
                    report(
                        float(run.value), run.status not in (Status.RUNNING, Status.NEEDS_RESCUE)
                    )
                return [place for place in places if runs[lanes[place]].status == Status.RUNNING]

            self._work(len(lanes), step)

        work_through(
            list(range(len(starts))), settings._replace(effort=settings.effort.without_rescue())
        )
        paused = [i for i, run in enumerate(runs) if run.status == Status.NEEDS_RESCUE]
        if worth_rescuing is not None:
            worth = worth_rescuing(endings())
            paused = [i for i in paused if worth[i]]
        for i in paused:
            runs[i] = runs[i]._replace(status=np.array(Status.RUNNING.value))
        work_through(paused, settings)
        return endings()


def count_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
