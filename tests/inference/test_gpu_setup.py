"""What a machine with a GPU would meet. Plugins and devices here are stand-ins."""

import dataclasses
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest

from rrdph_jax.cli import check
from rrdph_jax.fast import schedules
from rrdph_jax.fast.derivatives import HESSIAN_MEMORY
from rrdph_jax.fast.plan import NO_FALLBACK
from rrdph_jax.fast.schedules import Parallel
from rrdph_jax.inference.likelihood import problem
from rrdph_jax.inference.likelihood.batches import Batches, Member, map_members
from rrdph_jax.inference.likelihood.placement import Placement
from rrdph_jax.inference.likelihood.planning import plan_problems
from rrdph_jax.inference.optimisers.em import EM
from rrdph_jax.inference.optimisers.lbfgs import LBFGS
from rrdph_jax.inference.optimisers.options import Options
from rrdph_jax.inference.optimisers.runner import Runner, Start
from rrdph_jax.models.setup import set_up
from tests.support.examples import RICH_MODEL

AGREEING = check._Measurement(np.ones(2), 1.0, 0.1)
CHECK_WITHOUT_TRIALS = """
from rrdph_jax.cli import app, check
check._try = lambda *_: check._Measurement(check.np.ones(2), 1.0, 0.1)
app.main(["check"])
"""


@dataclasses.dataclass(frozen=True)
class Gpu:
    platform = "gpu"
    id = 0
    device_kind = "A stand-in"
    process_index = 0

    def memory_stats(self):
        return None


def test_a_card_that_reports_no_memory_is_taken_for_a_small_one(monkeypatch):
    monkeypatch.setattr(schedules, "_host_memory", lambda: 512e9)
    assert schedules.choose_schedule("auto", Gpu()) == Parallel(4e9)


def test_a_plain_install_writes_netcdf_and_has_both_cudas():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert {"h5netcdf", "h5py"} <= {x.partition(">")[0] for x in project["dependencies"]}
    extras = project["optional-dependencies"]
    assert "jax[cuda13]" in extras["cuda"][0]
    assert "jax[cuda12]" in extras["cuda12"][0]


@pytest.fixture
def platforms(monkeypatch):
    """Sets JAX's list of platforms, which does nothing to the backends that it has started."""
    monkeypatch.setattr(check, "_try", lambda *_: AGREEING)
    jax.devices()
    before = jax.config.values["jax_platforms"]
    yield lambda names: jax.config.update("jax_platforms", names)
    jax.config.update("jax_platforms", before)


@pytest.mark.parametrize(
    ("names", "plugins", "cause"),
    [
        (None, [], "no GPU plugin"),
        (None, ["xla_cuda13"], "xla_cuda13 is installed, but did not load: JAX found no card"),
        ("cpu", ["xla_cuda13"], "JAX_PLATFORMS is 'cpu'"),
    ],
)
def test_check_says_why_no_gpu_is_in_use(platforms, monkeypatch, capsys, names, plugins, cause):
    platforms(names)
    monkeypatch.setattr(check, "_gpu_plugins", lambda: plugins)
    assert check.run_check() == 0
    out = capsys.readouterr().out
    assert cause in out
    assert "Only the CPU was checked" in out.splitlines()[-1]


@pytest.mark.parametrize("started", [False, True])
def test_check_runs_when_only_cuda_is_asked_for(platforms, monkeypatch, capsys, started):
    backends = ["cuda"] if started else []
    cpus = jax.local_devices()

    def default_device():
        backends[:] = backends or jax.config.values["jax_platforms"].split(",")
        return Gpu()

    def local_devices(backend=None):
        if backend == "cpu" and backend not in backends:
            raise RuntimeError("Unknown backend cpu")
        return cpus

    platforms("cuda")
    monkeypatch.setattr(check, "default_device", default_device)
    monkeypatch.setattr(check, "_machine", lambda _: "")
    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert check.run_check() == 0
    out = capsys.readouterr().out
    assert out.count("gpu:0") == 2
    assert ("cpu:0" in out) != started
    assert "No GPU" not in out
    assert jax.config.values["jax_platforms"] == "cuda"


@pytest.mark.slow
@pytest.mark.parametrize(("names", "status"), [("", 0), ("cuda", 2)])
def test_check_gives_the_error_of_a_plugin_that_did_not_load(tmp_path, names, status):
    (tmp_path / "jax_plugins").mkdir()
    plugin = "def initialize():\n    raise RuntimeError('The driver is too old')\n"
    (tmp_path / "jax_plugins" / "xla_cuda99.py").write_text(plugin)
    path = os.pathsep.join([str(tmp_path), *sys.path])
    done = subprocess.run(
        [sys.executable, "-c", CHECK_WITHOUT_TRIALS],
        env=os.environ | {"PYTHONPATH": path, "JAX_PLATFORMS": names},
        capture_output=True,
        text=True,
    )
    said = done.stdout + done.stderr
    assert done.returncode == status, said
    assert "No GPU is in use" in said
    assert "The driver is too old" in said
    assert "Traceback" not in said


class Width(Exception):
    """Carries a call's width out, before anything is compiled."""


def test_fewer_hessians_than_gradients_go_side_by_side(rich_data, monkeypatch):
    setup = set_up(RICH_MODEL, rich_data)
    problems = plan_problems([setup], schedule=Parallel(1e10))
    schedule = Parallel(20.5 * problems.one().working_bytes())
    stacked = dataclasses.replace(problems.stacked, schedule=schedule)
    placement = Placement(tuple(jax.devices()[:1]), schedule)
    lbfgs, em = (Runner(stacked, method, placement) for method in (LBFGS, EM))
    thetas = dict.fromkeys(range(64), np.zeros(len(setup.basis)))
    starts = [Start(0, theta) for theta in thetas.values()]
    options = Options("mle")

    def width_of(work):
        with pytest.raises(Width) as caught:
            work()
        return caught.value.args[0]

    def call(self, function, members, width, options):
        raise Width(width)

    monkeypatch.setattr(Batches, "_call", call)
    monkeypatch.setattr(Runner, "_differences", lambda *_: {})
    assert width_of(lambda: lbfgs.optimise(starts, options.polishing)) == 20
    # There is room for two columns, and one Hessian takes both.
    assert lbfgs.batches.first.columns().size == 2
    assert width_of(lambda: lbfgs.information(thetas)) == 1
    assert width_of(lambda: em.optimise(starts, options.polishing)) == 2


@pytest.mark.slow
def test_the_hessians_budget_covers_the_compilers_buffers(rich_data):
    setup = set_up(RICH_MODEL, rich_data)
    problems = plan_problems([setup], schedule=Parallel(1e10))

    def hessians(stacked, members):
        return map_members(lambda *x: problem.information(*x, NO_FALLBACK), stacked, members)

    members = Member(np.zeros(2, int), (np.zeros((2, len(setup.basis))),))
    compiled = jax.jit(hessians).lower(problems.stacked, members).compile()
    each = compiled.memory_analysis().temp_size_in_bytes / 2 / problems.one().columns().size
    assert 1 < each / problems.one().working_bytes() < HESSIAN_MEMORY
