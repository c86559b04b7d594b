"""Run the tutorial, and write its outputs into the page, its figures and its notebook.

In the page, each block of Python is followed by a block of text with what it printed.
"""

import contextlib
import io
import json
import re
import shutil
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parents[1]
PAGE = DOCS / "tutorial.md"
NOTEBOOK = DOCS / "tutorial.ipynb"
_STEP = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)


def outputs(page: str) -> list[str]:
    """What the page shows after each block of Python."""
    return [output for _, output in _STEP.findall(page)]


def rerun(page: str) -> str:
    """The page with fresh outputs. Its files are written to the working directory."""
    names: dict[str, Any] = {}

    def run(step: re.Match[str]) -> str:
        printed = io.StringIO()

        def show(message: Warning, kind: type, *_: object) -> None:
            print(textwrap.fill(f"{kind.__name__}: {message}", 100), file=printed)

        with contextlib.redirect_stdout(printed), warnings.catch_warnings(action="always"):
            warnings.showwarning = show
            exec(compile(step[1], PAGE.name, "exec"), names)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{step[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    return _STEP.sub(run, page)


def as_notebook(page: str) -> dict[str, Any]:
    """The page in Jupyter's format. Its figures appear when it is run."""
    pieces = _STEP.split(re.sub(r"^!\[.*\n\n", "", page, flags=re.MULTILINE))
    cells: list[dict[str, Any]] = []
    for k in range(0, len(pieces), 3):
        if text := pieces[k].strip():
            cells.append({"cell_type": "markdown", "source": text})
        if k + 1 < len(pieces):
            code, output = pieces[k + 1 : k + 3]
            shown = [{"output_type": "stream", "name": "stdout", "text": output}] if output else []
            cell = {"source": code.strip(), "outputs": shown, "execution_count": k // 3 + 1}
            cells.append({"cell_type": "code", **cell})
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return {
        "cells": [cell | {"id": f"cell-{k}", "metadata": {}} for k, cell in enumerate(cells)],
        "metadata": {"kernelspec": kernel},
        "nbformat": 4,
        "nbformat_minor": 5,
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page = rerun(PAGE.read_text(encoding="utf-8"))
        for figure in Path().glob("*.png"):
            shutil.copy(figure, DOCS / "figures" / f"tutorial_{figure.name}")
    PAGE.write_text(page, encoding="utf-8")
    NOTEBOOK.write_text(json.dumps(as_notebook(page), indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
