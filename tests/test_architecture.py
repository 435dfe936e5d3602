import ast
import subprocess
import sys
from pathlib import Path

import pymc_krylov

PACKAGE = Path(pymc_krylov.__file__).parent
LAYERS = [
    "operators",
    "solvers",
    "covariances",
    "inference",
    "problems",
    "_compat",
    "ops",
    "model",
    "output",
    "sampling",
]


def test_imports_run_one_way():
    for number, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            depth = len(path.relative_to(PACKAGE).parts)
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    assert node.module.split(".")[0] not in LAYERS[number + 1 :], f"{path} imports {node.module}"


def test_the_core_works_without_importing_pymc():
    script = (
        "import sys, pymc_krylov as pk; pk.problems.spherical_means(8).problem().posterior().sample(2, rng=0);"
        "print([name for name in ('pymc', 'pytensor', 'arviz') if name in sys.modules])"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=PACKAGE.parent)
    assert result.stdout.strip() == "[]", result.stderr
