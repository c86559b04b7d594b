import os
import subprocess
import sys
from pathlib import Path

import pytest

import rrdph_jax as rr

ROOT = Path(rr.__file__).parent


def test_every_export_exists_and_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    for name in rr.__all__:
        assert getattr(rr, name).__doc__
        assert f"`{name}" in manual
        assert f" {name} as {name}" in (ROOT / "__init__.pyi").read_text()


@pytest.mark.parametrize(
    ("setting", "dtype"), [({}, "float64"), ({"JAX_ENABLE_X64": "0"}, "float32")]
)
def test_importing_turns_on_float64_unless_the_user_chose(setting, dtype):
    variables = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"} | setting
    code = "import rrdph_jax, jax; print(jax.dtypes.canonicalize_dtype(float))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=variables, text=True).strip()
        == dtype
    )
