"""The notebooks, at a small size, and every example in the docs and docstrings."""

import doctest
import re
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

from bayes_bivbr.simulation import api
from bayes_bivbr.verification import scores

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")


@pytest.mark.parametrize("module", [api, scores])
def test_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, request, monkeypatch):
    """Cells run in this process, which has the models compiled already."""
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells), "commit it with its outputs"
    if any("dwd_gusts" in cell.source for cell in cells):
        monkeypatch.setenv("BAYES_BIVBR_SHARED", str(request.getfixturevalue("shared")))
    monkeypatch.setenv("BAYES_BIVBR_SMALL", "1")
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)  # notebooks replace it
    namespace = {}
    for cell in cells:
        exec(cell.source, namespace)
    plt.close("all")


def test_the_examples_in_the_docs(cli, train, held_out, tmp_path, monkeypatch):
    """Blocks marked python, toml or console run in order, beside train.nc and test.nc."""
    monkeypatch.chdir(tmp_path)
    train.to_netcdf("train.nc")
    held_out.to_netcdf("test.nc")
    namespace, count = {}, 0
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        for language, code in re.findall(
            r"```(python|toml|console)\n(.*?)```", page.read_text(encoding="utf-8"), re.S
        ):
            count += 1
            if language == "python":
                exec(code, namespace)
            elif language == "toml":
                Path("my.toml").write_text(code)
            for line in code.replace("\\\n", "").splitlines() if language == "console" else ():
                status, _, err = cli(
                    *shlex.split(line.removeprefix("$ bayes-bivbr"), comments=True)
                )
                assert status == 0, f"{page.name}: {line}\n{err}"
    plt.close("all")
    assert count >= 6
