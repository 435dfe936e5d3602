"""Runs the code in the README, the manual, the docstrings and the examples."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_krylov

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in page.read_text("utf-8")
]
SCRIPTS = [
    path
    for path in sorted([*ROOT.glob("examples/**/*.py"), *ROOT.glob("benchmarks/*.py")])
    if "--quick" in path.read_text("utf-8")
]

pytestmark = pytest.mark.filterwarnings(
    "error::DeprecationWarning:(pymc|pytensor)(?!_krylov)",
    "error::FutureWarning:(pymc|pytensor)",
    "error::DeprecationWarning:pymc_krylov",
    "ignore:The chain.* not mixed",  # the pages and the quick examples run chains too short for PyMC's limits
)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    namespace = {"__name__": "__main__"}
    exec(compile(code, str(page), "exec"), namespace)
    assert "pk" in namespace


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    if script.stem in ("device", "stand_in"):
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or list(tmp_path.iterdir())


def test_docstrings_run():
    modules = [
        importlib.import_module(info.name)
        for info in pkgutil.walk_packages(pymc_krylov.__path__, "pymc_krylov.")
        if not info.name.endswith(".tensors")  # it needs PyTorch
    ]
    results = [doctest.testmod(module, extraglobs={"np": np, "pm": pm, "pk": pymc_krylov}) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def public_callables():
    """What docs/api.md lists, by name. A class with `()` after its name is not for users to construct."""
    pattern = r"^\.\. auto(function|class|module):: ([\w.]+)(\(\))?(\n +:members:.*)?"
    found = {}
    for kind, path, made_for_you, members in re.findall(pattern, (ROOT / "docs/api.md").read_text("utf-8"), re.M):
        owner = pkgutil.resolve_name(path if "." in path else f"pymc_krylov:{path}")
        if kind != "module" and not made_for_you:
            found[path] = owner
        if members:
            names = re.findall(r"\w+", members)[1:] or getattr(owner, "__all__", vars(owner))
            for name in (name for name in names if not name.startswith("_")):
                found[f"{path}.{name}"] = member = getattr(owner, name, None)
                if inspect.isclass(member):
                    found |= {f"{path}.{name}.{key}": each for key, each in vars(member).items() if key[0] != "_"}
    return {name: each for name, each in found.items() if callable(each)}


def test_public_callables_are_documented():
    callables, gaps = public_callables(), []
    assert {"sample", "Points.observe", "pymc_krylov.plots.field", "pymc_krylov.problems.Example.problem"} <= {
        *callables
    }
    for name, each in callables.items():
        _, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(each) or "", flags=re.M)
        sections = dict(zip(parts[::2], parts[1::2]))
        described = re.findall(r"^(\S.*)\n +\S", sections.get("Parameters", ""), re.M)
        documented = {word for line in described for word in re.findall(r"\w+", line.split(":")[0])}
        if wrong := documented ^ (set(inspect.signature(each).parameters) - {"self"}):
            gaps.append(f"{name}: Parameters and the signature differ in {sorted(wrong)}")
        if not inspect.isclass(each) and not sections.get("Returns", "").strip():
            gaps.append(f"{name}: no Returns")
        if not any(example.want for example in doctest.DocTestParser().get_examples(sections.get("Examples", ""))):
            gaps.append(f"{name}: no Examples with an output")
    assert not gaps, "\n".join(gaps)
