import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.sharded_work import results


def start(*arguments, **variables):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.sharded_work", *map(str, arguments)],
        cwd=Path(__file__).parents[1],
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
        for name, values in wanted.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-10)
