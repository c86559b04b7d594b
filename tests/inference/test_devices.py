import json
import os
import socket
import subprocess
import sys
import textwrap
import types
from pathlib import Path

import jax
import numpy as np
import pytest

from rrdph_jax.fast.schedules import Parallel, Serial, choose_schedule
from tests.support.sharded_work import results


def start(*arguments, **variables):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.support.sharded_work", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        text=True,
    )


def two_devices():
    return [start(JAX_NUM_CPU_DEVICES="2")]


def two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [start(port, rank) for rank in range(2)]


@pytest.mark.slow
@pytest.mark.parametrize("launch", [two_devices, two_processes])
def test_results_equal_those_of_one_device(launch):
    processes = launch()
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    wanted = results()
    for output in outputs:
        found = json.loads(output.splitlines()[-1])
        assert found["devices"] == 2
        for name in ("batch", "split fit", "split rows"):
            np.testing.assert_allclose(found[name], wanted[name], rtol=1e-10)
    errors = json.loads(outputs[0].splitlines()[-1])["errors"]
    np.testing.assert_allclose(errors, wanted["errors"], rtol=1e-6)


def run(code, **variables):
    """The last line that a program prints, as JSON."""
    preamble = (
        "import json, jax, numpy as np, rrdph_jax as rr\nfrom tests.support.examples import *\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", preamble + textwrap.dedent(code)],
        cwd=Path(__file__).parents[2],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        text=True,
        timeout=400,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.slow
def test_the_devices_that_are_asked_for_do_the_work():
    code = """
        from rrdph_jax.support import programs
        from rrdph_jax.support.arguments import is_concrete

        used, call = set(), programs._Compiled.__call__

        def recording(self, *args):
            result = call(self, *args)
            used.update(x.device.id for x in jax.tree.leaves(result) if is_concrete(x))
            return result

        def devices_of(work):
            used.clear()
            return work(), sorted(used)

        table, (first, second) = small_table(), jax.devices()
        programs._Compiled.__call__ = recording
        fitting = lambda device: rr.fit(SMALL_MODEL, table, starts=3, devices=[device])
        with jax.default_device(second):
            found = [devices_of(lambda: fitting(first).std_errors)[1]]
            likelihood = rr.Likelihood(SMALL_MODEL, table, devices=[first])
            found += [devices_of(lambda: likelihood(SMALL_TRUTH))[1]]
        fit, _ = devices_of(lambda: fitting(second))
        found += [devices_of(lambda: fit.profile_intervals([("inertia", "x")]))[1]]
        found += [devices_of(lambda: rr.bootstrap(fit, replicates=2, devices=[second]))[1]]
        print(json.dumps(found))
    """
    assert run(code, JAX_NUM_CPU_DEVICES="2") == [[0], [0], [1], [1]]


def test_the_schedule_follows_the_devices():
    gpu = types.SimpleNamespace(
        platform="gpu", process_index=0, memory_stats=lambda: {"bytes_limit": 16e9}
    )
    assert choose_schedule("auto", gpu) == Parallel(8e9)
    assert choose_schedule("serial", gpu) == Serial(on_cpu=False)
    assert choose_schedule("auto", jax.devices("cpu")[0]) == Serial(on_cpu=True)


@pytest.mark.slow
def test_float64_that_is_on_in_one_thread_only(small_fit):
    code = """
        with jax.enable_x64(True):
            data = rr.read_observations(small_table(), event="event")
            fit = rr.fit(SMALL_MODEL, data, starts=3)
        remaining = fit.predict_remaining(level=None).to_numpy().sum()
        print(json.dumps([fit.log_likelihood, fit.summary().std_error.sum(), remaining]))
    """
    remaining = small_fit.predict_remaining(level=None).to_numpy().sum()
    wanted = [small_fit.log_likelihood, small_fit.summary().std_error.sum(), remaining]
    np.testing.assert_allclose(run(code, JAX_ENABLE_X64="0"), wanted, rtol=1e-5)


@pytest.mark.slow
def test_a_likelihood_inside_a_callers_pmap():
    code = """
        model = rr.IEM(2, "x", "1", "linear", "bernoulli")
        truth = {"inertia": [0.5, 0.8], "escalation": [0.6], "reward": [-3.0, 2.0]}
        table = rr.simulate(model, truth, {"x": np.linspace(-1, 1, 1200)})
        likelihood = rr.Likelihood(model, table)
        both = {block: np.array([values] * 2) for block, values in truth.items()}
        found, _ = jax.pmap(jax.value_and_grad(likelihood))(both)
        print(json.dumps([*found.tolist(), float(likelihood(truth))]))
    """
    *inside, outside = run(code, JAX_NUM_CPU_DEVICES="2")
    assert inside == pytest.approx([outside] * 2, rel=1e-12)
