import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from rich.text import Text

import pymc_krylov

PACKAGE = Path(pymc_krylov.__file__).parent


@pytest.mark.parametrize(
    ("file", "planted", "verdict"),
    [
        ("linear/system.py", "", "3 kept, 0 broken"),
        ("linear/system.py", "from .planner import Planner", "No cycle within a folder BROKEN"),
        ("operators/base.py", "from ..covariances.base import Sum", "Imports run one way BROKEN"),
        ("latent/moves.py", "import arviz", "nothing of PyMC BROKEN"),
    ],
)
def test_the_import_contracts_hold_and_catch_an_import_inside_a_function(file, planted, verdict, tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "pymc_krylov", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(Path(__file__).parents[1] / "pyproject.toml", tmp_path)
    with (tmp_path / "pymc_krylov" / file).open("a", encoding="utf-8") as source:
        source.write(f"\n\ndef late():\n    {planted or 'pass'}\n")
    command = [sys.executable, "-c", "from importlinter.cli import lint_imports_command as run; run()", "--no-cache"]
    result = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""}, capture_output=True, text=True)
    assert verdict in Text.from_ansi(result.stdout).plain, result.stdout + result.stderr
    assert result.returncode == bool(planted)


def test_nothing_asks_for_a_concrete_covariance_root_or_solver():
    trees = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    interfaces = {"BaseCovariance", "Kernel", "Root", "Route", "Domain", "Sampler"}
    concrete = {"Toeplitz", "LowRankPreconditioner", "PointPreconditioner"}
    for _ in range(3):
        bases = interfaces | concrete
        classes = (node for node in nodes if isinstance(node, ast.ClassDef))
        concrete |= {node.name for node in classes if bases & set(map(ast.unparse, node.bases))}
    assert {"Matern", "Direct", "CirculantRoot"} <= concrete
    calls = [node for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"]
    assert not [ast.unparse(call) for call in calls if concrete & set(ast.unparse(call.args[1]).split(" | "))]


def test_the_core_works_without_importing_pymc():
    script = (
        "import sys, pymc_krylov as pk; pk.problems.spherical_means(8).problem().posterior().sample(2, rng=0);"
        "print([name for name in ('pymc', 'pytensor', 'arviz') if name in sys.modules])"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=PACKAGE.parent)
    assert result.stdout.strip() == "[]", result.stderr
