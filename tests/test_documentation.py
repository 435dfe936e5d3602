"""Runs the code in the README, the manual, the docstrings and the examples."""

import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pytest

import pymc_krylov

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in page.read_text("utf-8")
]
SCRIPTS = [path for path in sorted(ROOT.glob("examples/**/*.py")) if "--quick" in path.read_text("utf-8")]

pytestmark = pytest.mark.filterwarnings(
    "error::DeprecationWarning:(pymc|pytensor)(?!_krylov)",
    "error::FutureWarning:(pymc|pytensor)",
    "error::DeprecationWarning:pymc_krylov",
    "ignore:The chains have not mixed",  # the pages and the quick examples run chains too short for PyMC's limits
)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    namespace = {"__name__": "__main__"}
    exec(compile(code, str(page), "exec"), namespace)
    assert "pk" in namespace


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or list(tmp_path.iterdir())


def test_docstrings_run():
    modules = [
        importlib.import_module(info.name) for info in pkgutil.walk_packages(pymc_krylov.__path__, "pymc_krylov.")
    ]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
