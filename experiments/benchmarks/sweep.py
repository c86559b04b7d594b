"""The unit of the speed figures: one E-step of the 5-state IEM on Telco, in plain C. Needs gcc."""

import ctypes
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments import inputs

_D = 5
INERTIA, ESCALATION, Q = 0.7, 0.65, np.array([0.02, 0.008, 0.007, 0.05, 0.12])


def _compile() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(__file__).with_suffix(".c"), f"{folder}/sweep.so"
        flags = ["-O3", "-march=native", "-ffast-math", "-fPIC", f"-DD={_D}"]
        # Linking without -ffast-math leaves the process's floating-point mode alone.
        subprocess.run(["gcc", *flags, "-c", source, "-o", f"{out}.o"], check=True)
        subprocess.run(["gcc", "-shared", f"{out}.o", "-o", out, "-lm"], check=True)
        return ctypes.CDLL(out)


class Sweep:
    """A forward and a backward pass over the grid of each contract group, in whole dollars."""

    def __init__(self) -> None:
        self._estep = _compile().estep
        self._estep.restype = ctypes.c_double
        up, down = (1 - INERTIA) * ESCALATION, (1 - INERTIA) * (1 - ESCALATION)
        unit = np.eye(_D)
        moves = INERTIA * unit + up * np.eye(_D, k=1) + down * np.eye(_D, k=-1)
        self._model = unit[0], moves, down * unit[0] + up * unit[-1], Q
        self._groups = []
        for _, group in inputs.telco().sort_values("time").groupby("long_contract"):
            rows = [np.array(x, np.int64) for x in (group.time, group.reward, [1] * len(group))]
            work = np.zeros((group.time.max() + 2) * (group.reward.max() + 1) * _D)
            self._groups.append([*rows, work])
        self()

    def __call__(self) -> float:
        """Sweep once, and return the log-likelihood."""
        total = 0.0
        for group in self._groups:
            counts = np.zeros((_D, _D)), np.zeros(_D), np.zeros(_D)
            pointers = [x.ctypes.data_as(ctypes.c_void_p) for x in (*self._model, *group, *counts)]
            total += self._estep(*pointers[:4], ctypes.c_long(len(group[0])), *pointers[4:])
        return total

    def seconds(self, repeats: int = 15) -> float:
        """The median time of a sweep, as the machine is now."""
        times = []
        for _ in range(repeats):
            began = time.perf_counter()
            self()
            times.append(time.perf_counter() - began)
        return float(np.median(times))
