"""Read-only installs, containers, and the thread limits of BLAS."""

import errno
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import cloudpickle
import pytest
from numba.core import caching
from threadpoolctl import LibController, ThreadpoolController

import pymc_krylov as pk
from pymc_krylov.backend import cgroups, compiled, memory, threads
from pymc_krylov.linear.budget import Budget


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


def version_2(memory):
    return {"memory.max": memory or "max", "memory.stat": "anon 100\nfile 5"}


def version_1(memory):
    return {"memory.limit_in_bytes": memory or 2**63 - 4096, "memory.stat": "rss 1\ntotal_rss 100"}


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
    limits = {"": 0, "slurm": 9000, "slurm/job": 0, "slurm/job/step": 0, "other": 200}
    for folder, own in (limits | {level: 5000}).items():
        (mount / folder).mkdir(parents=True)
        for name, text in files(own).items():
            (mount / folder / name).write_text(f"{text}\n")
    (tmp_path / "cgroup").write_text(f"9:pids:/other\n{group}:{root.rstrip('/')}/slurm/job/step\n")
    (tmp_path / "mountinfo").write_text(f"1 0 8:1 / / rw - ext4 disk rw\n2 1 0:2 {root} {mount} rw shared:4 - {kind}\n")
    monkeypatch.setattr(memory, "_CONTAINER_FILES", cgroups.memory_files(tmp_path))
    assert memory.available_memory() == 4900


def test_no_groups_mean_no_limits(tmp_path):
    assert cgroups.memory_files(tmp_path) == []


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


def python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


def test_a_full_disk_costs_only_the_cache(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert compiled()(lambda x: 3 * x)(2) == 6


def test_cached_code_follows_a_change_in_the_file_of_its_callee(tmp_path):
    header = "from pymc_krylov.backend import compiled\n"
    (tmp_path / "caller.py").write_text(f"{header}from callee import inner\n@compiled()\ndef outer(): return inner()\n")
    settings = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path]), "PYTHONDONTWRITEBYTECODE": "1"}
    script = "from caller import outer; print(outer(), sum(outer.stats.cache_hits.values()))"
    found = []
    for value in (1, 1, 2):
        (tmp_path / "callee.py").write_text(f"{header}@compiled()\ndef inner(): return {value}\n")
        found.append(python(script, **settings).split())
    assert found == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_a_second_thread_can_limit_blas():
    seen = set()

    def work():
        with threads.limit_threads(1):
            seen.update(library.num_threads for library in threads._blas().lib_controllers)

    with threads._blas().limit(limits=2):
        (thread := threading.Thread(target=work)).start()
        thread.join()
        assert {library.num_threads for library in threads._blas().lib_controllers} == {2}
    assert seen == {1}


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("columns", [3, 40])
def test_all_threads_together_keep_to_the_memory_budget(wide, columns):
    running, peaks = [], []

    def work(part):
        running.append(width := part.stop - part.start)
        time.sleep(0.005)
        peaks.append(sum(running))
        running.remove(width)

    with threads.limit_threads(16):
        Budget(total=2.0 * columns, column=1.0, given=True, wide=wide).map(work, 100)
    assert columns / 2 < max(peaks) <= columns


SMALL_MODEL = """
import numpy as np, pymc as pm, pymc_krylov as pk
with pm.Model() as model:
    pk.KrylovLinearGaussian("s", np.eye(1), pk.Matern(pk.Grid({"x": [0]}), 0.5, 1.0), observed=[4.0], noise_sd=0.01)
"""
ITS_MEAN = "print(round(float(pm.sample(5, chains=1, tune=0, progressbar=False, model=model).posterior['s'].mean())))"


def test_a_pickled_model_samples_in_a_new_process(tmp_path):
    exec(SMALL_MODEL, names := {})
    (file := tmp_path / "model").write_bytes(cloudpickle.dumps(names["model"]))
    assert python(f"import pickle, pymc as pm; model = pickle.load(open({str(file)!r}, 'rb')); {ITS_MEAN}") == "4\n"


def test_another_package_may_have_rebound_the_step_methods():
    rebind = "import pymc as pm; pm.STEP_METHODS = list(getattr(pm, 'STEP_METHODS', ()))"  # as pymc-bart does
    assert python(f"{rebind}\n{SMALL_MODEL}\n{ITS_MEAN}") == "4\n"


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_any_thread_stops_the_items_that_wait(failing, monkeypatch):
    monkeypatch.setenv("PYMC_KRYLOV_THREADS", "2")
    both, started = threading.Barrier(2), []

    def run(item):
        started.append(item)
        if item < 2:
            both.wait()
        if item == failing:
            raise KeyError(item)
        threading.Event().wait(0.05)

    with pytest.raises(KeyError):
        threads.parallel_map(run, range(200))
    assert len(started) < 200
