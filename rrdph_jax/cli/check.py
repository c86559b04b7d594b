"""`rrdph demo` and `rrdph check`, which try an installation on the paper's regression model.

The demo fits it once. The check sees whether this machine's devices give the CPU's answers, and how
quickly.
"""

import contextlib
import importlib.metadata
import logging
import pkgutil
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import rrdph_jax as rr
from rrdph_jax.cli.terminal import NOT_CONVERGED, SUCCESS, show
from rrdph_jax.fast import choose_schedule, default_device
from rrdph_jax.inference import require_float64
from rrdph_jax.results import tables
from rrdph_jax.support import ParameterError

DISAGREES = 1

_MODEL = rr.IEM(4, inertia="1 + x", escalation="1 + x", reward_model="linear")
_TRUTH = {"inertia": [-0.1, 0.2], "escalation": [0.1, -0.25], "reward": [-3.064788, 0.8675632]}
_X_VALUES = (-10, 0, 5, 20)
_DEMO_ROWS = 1000

# The check's problem, its timed calls, and how closely the answers must agree.
_ROWS = 300
_PARAMETER_SETS = 16
_ROUNDS = 5
_TOLERANCE = 1e-9


def run_demo(seed: int, progress: bool | None) -> int:
    """Simulate, fit and print. Returns the exit status."""
    show(f"Simulating {_DEMO_ROWS:,} subjects with x drawn from {_X_VALUES}, then fitting them.\n")
    x = np.random.default_rng(seed).choice(_X_VALUES, _DEMO_ROWS)
    subjects = rr.simulate(_MODEL, _TRUTH, {"x": x}, seed)
    fit = rr.fit(_MODEL, subjects, seed=seed, progress=progress)
    table = fit.summary()[["estimate", "std_error", "lower", "upper"]]
    table.insert(0, "truth", fit.family.flatten(_TRUTH))
    covered = table.truth.between(table.lower, table.upper).sum()
    lines = [
        *tables.model_lines(fit),
        f"Log-likelihood {fit.log_likelihood:.2f}, {fit.status}",
        "",
        tables.table_text(table.rename(columns={"lower": "2.5%", "upper": "97.5%"})),
        "",
        f"{covered} of the {len(table)} intervals hold the true value.",
        "To fit your own file, see: rrdph fit --help",
    ]
    show("\n".join(lines))
    return SUCCESS if fit.converged else NOT_CONVERGED


class _Measurement(NamedTuple):
    """The values and gradients that one device gave on one schedule."""

    numbers: np.ndarray
    compile_seconds: float
    seconds: float


def run_check() -> int:
    """Print the devices, and each schedule's time and distance from the CPU's serial answer."""
    device, no_gpu = _start_devices()
    show(_machine(device))
    if no_gpu:
        show(no_gpu)
    require_float64()
    table = rr.simulate(_MODEL, _TRUTH, {"x": np.resize(_X_VALUES, _ROWS)})
    show(f"\nValues and gradients of {_PARAMETER_SETS} parameter sets, on {_ROWS} simulated rows:")
    try:
        baseline = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        show("JAX was started without a CPU, so the schedules are held only to one another.")
        baseline = device
    choices = dict.fromkeys([(baseline, "serial"), (device, "serial"), (device, "parallel")])
    trials = {choice: _try(table, *choice) for choice in choices}
    reference = trials[baseline, "serial"].numbers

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
    scope = " Only the CPU was checked: no GPU is in use." if no_gpu else ""
    show(f"\nAll agree to {_TOLERANCE:g}.{scope}")
    return SUCCESS


def _start_devices() -> tuple[jax.Device, str]:
    """The default device, and if that is a CPU, the sentences that say why it is no GPU."""
    asked = jax.config.values["jax_platforms"] or ""
    lacks_cpu = asked and "cpu" not in asked.split(",")
    with _logged_failures() as failures:
        try:
            # The first platform is the default. The CPU is needed too, for the answers to match.
            if lacks_cpu:
                jax.config.update("jax_platforms", f"{asked},cpu")
            device = default_device()
        except RuntimeError as error:
            causes = " ".join([*failures, str(error)])
            raise ParameterError(f"No GPU is in use, as JAX could not start: {causes}") from error
        finally:
            jax.config.update("jax_platforms", asked or None)
    if device.platform != "cpu":
        return device, ""
    no_gpu = f"No GPU is in use. {_why_no_gpu(asked, failures)}"
    if lacks_cpu:
        raise ParameterError(f"{no_gpu} To run on the CPU, unset JAX_PLATFORMS.")
    return device, no_gpu


def _why_no_gpu(platforms: str, failures: list[str]) -> str:
    if platforms.startswith("cpu"):
        return f"JAX_PLATFORMS is {platforms!r}. Unset it to let JAX look for one."
    if not (plugins := _gpu_plugins()):
        return "JAX has no GPU plugin. For an NVIDIA card, install the extra cuda or cuda12."
    if not failures:
        # JAX keeps the error of a backend that failed quietly, and gives it when asked for that.
        try:
            jax.devices("cuda")
        except RuntimeError as error:
            if not str(error).startswith("Unknown backend"):
                failures = [str(error)]
    cause = " ".join(failures).rstrip(".") or "JAX found no card"
    return (
        f"The plugin {', '.join(plugins)} is installed, but did not load: {cause}. See whether "
        "nvidia-smi lists the card. A V100, or a driver before 580, needs the extra cuda12."
    )


def _gpu_plugins() -> list[str]:
    """JAX's plugins for GPUs, from the two places where it looks for them."""
    names = {x.name for x in importlib.metadata.entry_points(group="jax_plugins")}
    with contextlib.suppress(ImportError):
        folders = importlib.import_module("jax_plugins").__path__
        names |= {x.name for x in pkgutil.iter_modules(folders)}
    return sorted(name for name in names if "cuda" in name or "rocm" in name)


@contextlib.contextmanager
def _logged_failures() -> Iterator[list[str]]:
    """Collect the errors that JAX logs. It only logs that of a plugin, and goes on without it."""
    failures: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.exc_info:
                failures.append(str(record.exc_info[1]))
            elif "plugin" in str(record.msg):
                failures.append(record.getMessage())

    logger, handler = logging.getLogger("jax"), Collector(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield failures
    finally:
        logger.removeHandler(handler)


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


def _try(table: pd.DataFrame, device: jax.Device, schedule: str) -> _Measurement:
    likelihood = rr.Likelihood(_MODEL, table, devices=[device], schedule=schedule)
    shifts = np.linspace(-0.05, 0.05, _PARAMETER_SETS)[:, None]
    params = {block: np.array(values) + shifts for block, values in _TRUTH.items()}
    function = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))
    params = jax.device_put(params, device)
    seconds = []
    for _ in range(1 + _ROUNDS):
        began = time.perf_counter()
        results = jax.block_until_ready(function(params))
        seconds.append(time.perf_counter() - began)
    numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(results)])
    warm = float(np.median(seconds[1:]))
    return _Measurement(numbers, seconds[0] - warm, warm)
