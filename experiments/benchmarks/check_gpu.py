"""Compile the library's programs for an A100, and print their launches and memory. Nothing is run.

The arguments choose among "telco" and the names of the laws. The exit status is 1 if a program
takes more memory than the budget by which its work was chunked allows for.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer.util import ParamInfo

import rrdph_jax as rr
from experiments import inputs
from experiments.benchmarks import gpu_compiler, gpu_workloads, workloads
from rrdph_jax.fast.derivatives import HESSIAN_MEMORY
from rrdph_jax.fast.plan import NO_FALLBACK
from rrdph_jax.fast.schedules import Parallel
from rrdph_jax.inference.bayes import nuts
from rrdph_jax.inference.bayes.modes import Frame, Mode
from rrdph_jax.inference.bayes.priors import make_priors
from rrdph_jax.inference.likelihood.batches import Member, map_members
from rrdph_jax.inference.likelihood.planning import plan_problems
from rrdph_jax.inference.likelihood.problem import Problem, information
from rrdph_jax.inference.likelihood.pure_function import total
from rrdph_jax.inference.optimisers import run
from rrdph_jax.inference.optimisers.lbfgs import LBFGS
from rrdph_jax.laws.registry import LAWS
from rrdph_jax.models.setup import set_up

# The schedule plans for half of a device, so work may take twice its budget.
SCHEDULE = Parallel(gpu_compiler.MEMORY / 2)
MOST_OVER_BUDGET = 2.0
ROWS, MEMBERS, MAX_TIME = 1000, 16, 64


class Work(NamedTuple):
    """A function with its arguments, and the bytes that the library would set aside for it."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    budget: float = np.nan
    # A program of several like turns is counted for one, and each turn is taken to have work.
    turns: int = 1
    branch: Callable = min


def gradient(name: str, problem: Problem) -> Work:
    theta = np.zeros(len(problem.basis))
    budget = problem.working_bytes() + problem.fallback_bytes()
    return Work(name, jax.value_and_grad(total), (theta, problem), budget)


def of_telco() -> Iterator[Work]:
    """A value and gradient of three models."""
    ended = rr.read_observations(inputs.telco_as_ended())
    censored = rr.read_observations(inputs.telco(), event="event")
    richer = {"law": "negative_binomial", "reward_effects": "log(fee)", "frailty": True}
    models = {
        "the paper's model": (rr.IEM(5, "long_contract", "long_contract", "linear"), ended),
        "the richer model": (workloads.RICH_MODEL, censored),
        "with the monthly charge in the moves": (
            rr.IEM(4, "monthly", "monthly", **richer),
            censored,
        ),
    }
    for name, (model, data) in models.items():
        yield gradient(name, plan_problems([set_up(model, data)], schedule=SCHEDULE).one())


def of_law(law: str) -> Iterator[Work]:
    """The programs of a model with this law."""
    model, truth = gpu_workloads.model_of(law)
    x = np.resize([0.0, 1.0], ROWS)
    bound = model.bind({"x": x}, MAX_TIME, gpu_workloads.largest_total(model), schedule="parallel")
    setups = [set_up(model, rr.simulate(model, truth, {"x": x}, seed)) for seed in range(MEMBERS)]
    problems = plan_problems(setups, schedule=SCHEDULE)
    problem, theta = problems.one(), np.asarray(setups[0].family.flatten(truth))
    one = problem.working_bytes()

    yield gradient("a value and gradient", problem)
    budget = HESSIAN_MEMORY * problem.columns().size * one
    yield Work("the Hessian", information, (problem, theta, NO_FALLBACK), budget)

    settings = run.Settings(1e-6, 100, True, NO_FALLBACK)
    member = Member(0, (LBFGS.new_run(problem, theta), settings))
    members = jax.tree.map(lambda x: np.stack([x] * MEMBERS), member)
    advance = functools.partial(map_members, LBFGS.advance)
    name = f"a pass of fit_many, {MEMBERS} data sets"
    arguments = problems.stacked, members
    yield Work(name, advance, arguments, MEMBERS * one, run.EVALUATIONS_A_CALL, max)

    tuning, priors = nuts.Tuning(200, 0.8), make_priors(setups[0], None)
    frames = nuts.Frames.of([Mode(Frame(theta, np.eye(len(theta))), 0.0)])
    start = np.int64(0), ParamInfo(theta, 0.0, theta), jax.random.PRNGKey(0)
    state = nuts.begin_chain(nuts.Sampler(problem, priors, frames), tuning, *start)
    arguments = problem, priors, frames, state
    budget = one + problem.fallback_bytes()
    yield Work("a step of NUTS", nuts.advancing(tuning), arguments, budget, nuts.DRAWS_AT_ONCE)

    def replicate(key: jax.Array) -> tuple:
        outcomes = bound.sample(key, truth)
        found = bound.fit(truth, outcomes)
        return found.params, bound.std_errors(found.params, outcomes)

    keys = jax.random.split(jax.random.PRNGKey(0), MEMBERS)
    yield Work(f"the traced study, {MEMBERS} replicates", jax.vmap(replicate), (keys,))


def is_within_budget(part: str, work: Work) -> bool:
    """Compile it, and print a row."""
    compiled = gpu_compiler.compile_for_gpu(work.function, *work.arguments)
    launches = gpu_compiler.Listing.of(compiled.as_text()).launches(branch=work.branch).total()
    memory = compiled.memory_analysis().temp_size_in_bytes
    share = memory / work.budget
    figures = f"{launches // work.turns:>9,}{memory / 1e6:>10,.1f}{share:>11.2f}"
    print(f"{part:<23}{work.name:<38}{figures.replace('nan', '   ')}", flush=True)
    return not share > MOST_OVER_BUDGET


def main(chosen: list[str]) -> None:
    parts = {"telco": of_telco} | {law: functools.partial(of_law, law) for law in LAWS}
    if unknown := set(chosen) - set(parts):
        raise SystemExit(f"Expected some of {', '.join(parts)}; got {', '.join(sorted(unknown))}.")
    print(f"{'Launches':>70}{'MB':>10}{'of budget':>11}")
    within = [is_within_budget(part, work) for part in chosen or parts for work in parts[part]()]
    if not all(within):
        raise SystemExit("A program takes more memory than its budget allows for.")


if __name__ == "__main__":
    main(sys.argv[1:])
