"""`rrdph check`: whether this machine's devices give the CPU's answers, and how quickly."""

import functools
import time
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import rrdph_jax as rr
from rrdph_jax.cli.demo import TRUTH, X_VALUES
from rrdph_jax.cli.terminal import show
from rrdph_jax.likelihood.planning import require_float64
from rrdph_jax.routes.schedules import choose_schedule, default_device

DISAGREES = 1

_MODEL = rr.IEM(4, inertia="1 + x", escalation="1 + x", reward_model="linear")
_ROWS = 300
_PARAMETER_SETS = 16
_ROUNDS = 5
_TOLERANCE = 1e-9


class _Trial(NamedTuple):
    """The values and gradients that one device gave on one schedule."""

    numbers: np.ndarray
    compile_seconds: float
    seconds: float


def run_check() -> int:
    """Print the devices, and each schedule's time and distance from the CPU's serial answer."""
    device = default_device()
    show(_machine(device))
    require_float64()
    table = rr.simulate(_MODEL, TRUTH, {"x": np.resize(X_VALUES, _ROWS)})
    show(f"\nValues and gradients of {_PARAMETER_SETS} parameter sets, on {_ROWS} simulated rows:")
    cpu = jax.local_devices(backend="cpu")[0]
    choices = dict.fromkeys([(cpu, "serial"), (device, "serial"), (device, "parallel")])
    trials = {choice: _try(table, *choice) for choice in choices}
    reference = trials[cpu, "serial"].numbers

    show(f"{'device':<10}{'schedule':<10}{'compiling':>10}{'a call':>12}{'difference':>12}")
    agree = True
    for (where, schedule), trial in trials.items():
        difference = np.max(np.abs(trial.numbers - reference) / np.maximum(np.abs(reference), 1))
        agree &= bool(difference < _TOLERANCE)
        times = f"{trial.compile_seconds:>8.1f} s{1000 * trial.seconds:>9.1f} ms"
        show(f"{_name(where):<10}{schedule:<10}{times}{difference:>12.1e}")
    if not agree:
        show(f"\nThe results differ by more than {_TOLERANCE:g}. Do not rely on this set-up.")
        return DISAGREES
    show(f"\nAll agree to {_TOLERANCE:g}.")
    return 0


def _name(device: jax.Device) -> str:
    return f"{device.platform}:{device.id}"


def _machine(default: jax.Device) -> str:
    devices = ", ".join(f"{_name(device)} ({device.device_kind})" for device in jax.devices())
    has_float64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    lines = [
        f"rrdph {rr.__version__}, JAX {jax.__version__}",
        f"Devices: {devices}",
        f"float64: {'on' if has_float64 else 'off'}",
        f"Default schedule: {choose_schedule('auto', default).name}",
    ]
    return "\n".join(lines)


def _try(table: pd.DataFrame, device: jax.Device, schedule: str) -> _Trial:
    likelihood = rr.Likelihood(_MODEL, table, devices=[device], schedule=schedule)
    shifts = np.linspace(-0.05, 0.05, _PARAMETER_SETS)[:, None]
    params = {block: np.array(values) + shifts for block, values in TRUTH.items()}
    function = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))
    call = functools.partial(function, jax.device_put(params, device))
    seconds = []
    for _ in range(1 + _ROUNDS):
        began = time.perf_counter()
        results = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(results)])
    warm = float(np.median(seconds[1:]))
    return _Trial(numbers, seconds[0] - warm, warm)
