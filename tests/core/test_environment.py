"""Read-only installs, containers, and the thread limits of BLAS."""

import math
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from threadpoolctl import LibController, ThreadpoolController

import pymc_krylov as pk
from pymc_krylov.backend import cgroups, memory, threads


def test_it_runs_with_nowhere_to_cache(tmp_path):
    package = shutil.copytree(
        Path(pk.__file__).parent, tmp_path / "pymc_krylov", ignore=shutil.ignore_patterns("__pycache__")
    )
    # Files stand where the folders would go, since permissions do not stop root.
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(package / "__pycache__"))
    script = (
        "import pymc_krylov as pk; cov = pk.Matern(pk.Grid({'x': [0.0, 1.0]}), 0.5, 1.0);"
        "print(pk.__file__, pk.LinearProblem([[1.0, 0]], cov, [2.0], noise_sd=1.0).posterior().mean[0])"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | blocked, capture_output=True, text=True
    )
    assert result.stdout.startswith(str(package)), result.stderr
    assert float(result.stdout.split()[-1]) == pytest.approx(1)


def version_2(memory, quota):
    return {"memory.max": memory or "max", "memory.stat": "anon 100\nfile 5", "cpu.max": f"{quota or 'max'} 1000"}


def version_1(memory, quota):
    limits = {"memory.limit_in_bytes": memory or 2**63 - 4096, "cpu.cfs_quota_us": quota or -1}
    return limits | {"memory.stat": "rss 1\ntotal_rss 100", "cpu.cfs_period_us": 1000}


@pytest.mark.parametrize(
    ("files", "group", "kind"),
    [
        (version_2, "0:", "cgroup2 cgroup2 rw"),
        (version_1, "3:cpu,cpuacct,memory", "cgroup cgroup rw,cpu,cpuacct,memory"),
    ],
)
@pytest.mark.parametrize("root", ["/", "/docker/abc"])
@pytest.mark.parametrize("level", ["", "slurm/job", "slurm/job/step"])
def test_the_lowest_limit_of_nested_groups_applies(tmp_path, monkeypatch, files, group, kind, root, level):
    mount = tmp_path / "groups"
    limits = {"": (0, 0), "slurm": (9000, 7000), "slurm/job": (0, 0), "slurm/job/step": (0, 0), "other": (200, 100)}
    for folder, own in (limits | {level: (5000, 1500)}).items():
        (mount / folder).mkdir(parents=True)
        for name, text in files(*own).items():
            (mount / folder / name).write_text(f"{text}\n")
    (tmp_path / "cgroup").write_text(f"9:pids:/other\n{group}:{root.rstrip('/')}/slurm/job/step\n")
    (tmp_path / "mountinfo").write_text(f"1 0 8:1 / / rw - ext4 disk rw\n2 1 0:2 {root} {mount} rw shared:4 - {kind}\n")
    monkeypatch.setattr(memory, "_CONTAINER_FILES", cgroups.memory_files(tmp_path))
    monkeypatch.setattr(threads, "_QUOTA", cgroups.cpu_quota(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.delenv("PYMC_KRYLOV_THREADS", raising=False)
    assert (memory.available_memory(), threads.thread_count()) == (4900, 2)


def test_no_groups_mean_no_limits(tmp_path):
    assert (cgroups.memory_files(tmp_path), cgroups.cpu_quota(tmp_path)) == ([], math.inf)


class Blas(LibController):
    user_api = internal_api = prefix = filepath = "blas"

    def __init__(self, scope, default):
        self.scope, self.default = scope, default

    def get_num_threads(self):
        return getattr(self.scope, "count", self.default)

    def set_num_threads(self, count):
        self.scope.count = count

    def get_version(self):
        return None


@pytest.mark.parametrize("scope", [threading.local, threading.Event], ids=["per thread", "per process"])
@pytest.mark.parametrize("default", [1, 8])
def test_blas_is_held_to_the_limit_in_every_thread_and_restored(monkeypatch, scope, default):
    blas, both = Blas(scope(), default), threading.Barrier(2, timeout=20)
    monkeypatch.setattr(threads, "_blas", lambda: ThreadpoolController._from_controllers([blas]))
    monkeypatch.setenv("PYMC_KRYLOV_THREADS", "2")
    assert threads.parallel_map(lambda _: (both.wait(), blas.num_threads)[1], range(2)) == [1, 1]
    assert threads.parallel_map(lambda _: blas.num_threads, range(1)) == [min(2, default)]
    assert blas.num_threads == default
