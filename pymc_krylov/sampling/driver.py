"""`sample`: batched draws with their diagnostics, in memory or on disk, here or on a cluster."""

import inspect
import os
import re
import secrets
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling.parallel import ParallelSamplingError
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pytensor.graph.basic import Variable
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ..backend import Array, ConvergenceError, Streams, limit_threads, require_memory, thread_count, warn
from ..backend.progress import watched
from ..inputs import require_spread_survives, whole_number
from ..model.conditional import refuse_predictions
from ..model.fields import fields_on
from ..model.graphs import initial_point
from ..model.plan import Plan
from ..model.rationing import operators_in, within_calls
from ..operators.black_box import by_calls
from ..operators.chunked import computing_on
from ..ops.compat import as_output, chain_generators, get_group
from ..output.datasets import add_labels, data_groups, with_model_labels
from ..output.diagnostics import add_diagnostics
from ..output.findings import GROUP
from ..output.mixing import warn_unless_mixed
from ..steps.base import chain_streams
from ..steps.dispatch import build_steps, claiming_any_model, suits_own_chain
from ..steps.pymc_steps import StepOptions
from .executors import run_here, run_on_cluster
from .identity import describe_ranks, describe_run
from .jobs import ChainJob, IndependentJob, Job, Span
from .recording import Recorder, chosen_variables
from .sinks import Layout, MemorySink, Sink

#: The arguments of `pm.sample` that the driver's own loop takes, or that mean nothing to it.
_OWN = {"tune", "target_accept", "nuts", "init", "initvals", "compute_convergence_checks", "mp_ctx", "blas_cores"}
_LESS = 'Stream them to disk with store=, pass dtype="float32", or leave the field out of var_names.'
#: Past this cost of one solve, the diagnostics take hours.
_COSTLY_SOLVE = 2e11
_PILOT_DRAWS = 8


@dataclass(frozen=True, eq=False)
class _Run:
    plan: Plan
    variables: list[Variable]
    draws: int
    chains: list[Streams]
    dtype: np.dtype
    options: dict[str, Any]

    @property
    def summarised(self) -> dict[str, tuple[int, ...]]:
        return {
            field.name: field.specification.domain.shape for field in self.plan.fields if field.rv not in self.variables
        }

    @property
    def tune(self) -> int:
        return 1000 if self.options.get("tune") is None else whole_number(self.options["tune"], "tune", minimum=0)

    def layout(self, recorded: dict[str, Array], stats: dict[str, Any]) -> Layout:
        kept = {
            name: np.asarray(each, self.dtype if each.dtype.kind == "f" else None) for name, each in recorded.items()
        }
        largest = max((each.nbytes for each in kept.values()), default=1)
        block = int(np.clip(2**26 // max(largest, 1), 1, 128 if self.summarised or not self.plan.independent else 16))
        examples = {"posterior": kept, "sample_stats": {name: np.zeros((), kind) for name, kind in stats.items()}}
        return Layout(len(self.chains), self.draws, block, examples, self.summarised)

    def checked(self, job: Job) -> Job:
        """A few draws show whether float32 keeps their spread. The job makes the same ones again."""
        if self.dtype == np.float32:
            (pilot,) = job.run([Span(0, 0, _PILOT_DRAWS * (1 + 2 * job.sequential))], None)
            for name, draws in pilot.groups["posterior"].items():
                if draws.dtype == np.float64:
                    require_spread_survives(draws, name, 'Subtract a reference level, or use dtype="float64".')
        return job

    @watched("Setting up the sampler")
    def job(self, recorder: Recorder) -> Job:
        plan = self.plan
        if plan.independent:
            samplers = {group.name: plan.prepared(group).sampler for group in plan.fixed}
            unpackers = {group.name: plan.prepared(group).unpack for group in plan.fixed}
            return IndependentJob(recorder, list(self.summarised), samplers, unpackers, self.chains)
        nuts = self.options.get("nuts", {}) | {key: self.options[key] for key in {"target_accept"} & set(self.options)}
        steps = build_steps(plan, StepOptions(nuts), self.chains[0])
        return ChainJob(recorder, list(self.summarised), steps, plan.start, self.chains, self.tune)


def _fill(job: Job, sink: Sink, client: Any, bar: Progress) -> bool:
    """Make the missing draws; return whether all are there."""
    layout = sink.layout
    task = bar.add_task(
        "Drawing",
        total=layout.chains * layout.draws,
        completed=min(int(sink.counts.sum()), layout.chains * layout.draws),
    )
    try:
        if client is None:
            run_here(job, sink, lambda count: bar.advance(task, count))
        else:
            run_on_cluster(client, job, sink, lambda count: bar.advance(task, count))
    except KeyboardInterrupt:
        if not sink.finished()[1]:
            raise
        return False
    return True


@contextmanager
def _keeping_draws(what: str, cure: str) -> Iterator[None]:
    """Whatever goes wrong after sampling costs only itself."""
    try:
        yield
    except Warning:  # the user's filter made it an error
        raise
    except (Exception, KeyboardInterrupt) as error:
        cause = (
            "was interrupted" if isinstance(error, KeyboardInterrupt) else f"failed ({type(error).__name__}: {error})"
        )
        warn(f"The draws are returned, but {what} {cause}. {cure}")


def _add_moments(idata: Any, run: _Run, sink: Sink) -> None:
    group = get_group(idata, GROUP)
    group = xr.Dataset() if group is None else group
    for field in run.plan.fields:
        if field.name in run.summarised:
            (mean, squares), count = sink.moments(field.name)
            dims = run.plan.model.named_vars_to_dims[field.name]
            for key, values in (("mean", mean), ("sd", np.sqrt(squares / max(count - 1, 1)))):
                group[f"{field.name}_{key}"] = xr.DataArray(values, dims=dims, attrs={"draws": count})
    idata[GROUP] = with_model_labels(run.plan.model, group)


def _check_mixing(idata: Any, run: _Run) -> list[str]:
    checked = not run.plan.independent and run.options.get("compute_convergence_checks") is not False
    return warn_unless_mixed(idata, run.plan) if checked else []


@_keeping_draws("making their diagnostics and mixing checks", "They are unchecked: call pk.diagnose(idata).")
def _add_diagnostics(idata: Any, run: _Run, diagnostics: bool | None, by_pymc: bool = False) -> None:
    if by_pymc and run.options.get("compute_convergence_checks"):
        log_warnings(run_convergence_checks(idata, run.plan.model))
    said = _check_mixing(idata, run)
    exact = [run.plan.prepared(group).posterior for group in run.plan.fixed if group.method == "exact"]
    if diagnostics is None and any(each.planner.route(each.planned).data_space_cost > _COSTLY_SOLVE for each in exact):
        warn("The diagnostics were left out, since they would take far longer than the draws. Call pk.diagnose(idata).")
    elif diagnostics is not False:
        with warnings.catch_warnings():
            for complaint in said:
                warnings.filterwarnings("ignore", re.escape(complaint))
            add_diagnostics(idata, run.plan, run.chains[0].generator(0))


def _open_store(
    run: _Run, recorder: Recorder, sketch: Layout, path: Path, seed: int | None, spend: Callable[[], None]
) -> tuple[Job, Sink]:
    """Call it under the lock. All that can be refused is refused before the set-up."""
    from . import folder, store

    plan = run.plan
    settings = {
        "random_seed": [list(chain.key) for chain in run.chains],
        "tune": None if plan.independent else run.tune,
    }
    with by_calls():
        identity: dict[str, Any] = describe_run(plan, run.variables, sketch, settings) | {"chosen_seed": seed}
    folder.require_space(path, sketch.size)
    store.check_early(path, plan.model, sketch, identity)
    spend()
    with by_calls():
        identity["parts"]["ranks"] = describe_ranks(plan)
    store.check(path, plan.model, sketch, identity, sequential=not plan.independent)
    job = run.job(recorder)
    if folder.read_header(path) is None:
        run.checked(job)
    return job, store.StoreSink(path, plan.model, run.layout(sketch.examples["posterior"], job.stats), identity)


def _finished_groups(run: _Run, sink: Sink) -> dict[str, xr.Dataset]:
    chains, length = sink.finished()
    chosen = {"chain": slice(None) if len(chains) == len(run.chains) else chains, "draw": slice(length)}
    groups = {
        name: dataset.isel(chosen, missing_dims="ignore") for name, dataset in sink.datasets(run.plan.model).items()
    }
    for name, examples in sink.layout.examples.items():  # a store holds integers and booleans as floats
        typed = {
            key: groups[name][key].astype(each.dtype, copy=False)
            for key, each in examples.items()
            if key in groups[name]
        }
        groups[name] = groups[name].assign(typed)
    return groups


def _with_diagnostics(idata: Any, run: _Run, sink: Sink, complete: bool, diagnostics: bool | None) -> Any:
    with _keeping_draws("reading their stored diagnostics", "Those are made again."):
        stored = sink.diagnostics()
        if stored is not None and ("fields" in stored.attrs or diagnostics is False):
            idata[GROUP] = stored
            _check_mixing(idata, run)
            return idata
    if complete:
        _add_diagnostics(idata, run, diagnostics)
    else:
        chains, length = sink.finished()
        warn(f"Interrupted: this holds {len(chains)} chains of {length} draws, and no diagnostics.")
    if run.summarised:
        with _keeping_draws(f"summing up {list(run.summarised)}", "Their mean and sd are missing."):
            _add_moments(idata, run, sink)
    if complete and (group := get_group(idata, GROUP)) is not None:
        with _keeping_draws("saving their diagnostics", "The same call makes and saves them again."):
            sink.save_diagnostics(group)
    return idata


def _sample_in_blocks(
    run: _Run,
    path: Path | None,
    seed: int | None,
    client: Any,
    progressbar: bool,
    diagnostics: bool | None,
    spend: Callable[[], None],
) -> Any:
    began = time.perf_counter()
    recorder = Recorder(run.plan.model, run.variables)
    recorded = recorder.example(run.plan.start)
    sketch = run.layout(recorded, {"the solver's figures": np.complex128})
    data = data_groups(run.plan.model)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with ExitStack() as stack:
        if path is None:
            require_memory(sketch.size, f"{len(run.chains)} × {run.draws} draws", _LESS)
            spend()
            job = run.checked(run.job(recorder))
            sink: Sink = MemorySink(run.layout(recorded, job.stats))
        else:
            from .folder import locked

            stack.enter_context(locked(path))
            job, sink = _open_store(run, recorder, sketch, path, seed, spend)
        with Progress(*columns, console=Console(stderr=True), disable=not progressbar) as bar:
            complete = _fill(job, sink, client, bar)
        groups = _finished_groups(run, sink)
        groups["posterior"].attrs["sampling_time"] = time.perf_counter() - began
        return _with_diagnostics(as_output(groups | data), run, sink, complete, diagnostics)


def _uses_a_card(plan: Plan) -> bool:
    devices = [group.options.device for group in plan.all_groups]
    devices += [box.device for operator in operators_in(plan.model) for box in operator.black_boxes]
    return any((device or "cpu") != "cpu" for device in devices)


def _sample_by_pymc(run: _Run, model: pm.Model, diagnostics: bool | None, cores: int | None, **options: Any) -> Any:
    plan = run.plan
    chains = len(run.chains)
    size = sum(
        plan.start[value.name].nbytes for value in plan.values(rv for rv in plan.model.free_RVs if rv in run.variables)
    )
    require_memory(
        2.0 * size * chains * (run.draws + run.tune), f"{chains} × {run.draws} draws and their tuning", _LESS
    )
    if cores is None and plan.varying:  # PyMC would take half of the cores
        cores = min(thread_count(), chains)
    names = [variable.name for variable in run.variables]
    options |= run.options | {"compute_convergence_checks": False}  # they follow, where they cannot cost the draws
    try:
        with claiming_any_model():
            idata = pm.sample(run.draws, chains=chains, cores=cores, var_names=names, model=model, **options)
    except ParallelSamplingError as error:
        if isinstance(cause := error.__cause__, ConvergenceError):
            raise cause from cause.__cause__
        raise
    _add_diagnostics(idata, run, diagnostics, by_pymc=True)
    return idata


def _check_arguments(dtype: Any, client: Any, kwargs: dict[str, Any]) -> None:
    if unknown := set(kwargs) - _OWN - set(inspect.signature(pm.sample).parameters):
        raise TypeError(f"sample() got unexpected arguments {sorted(unknown)}.")
    if not kwargs.get("return_inferencedata", True):
        raise ValueError("pk.sample returns ArviZ data only; use pm.sample for return_inferencedata=False.")
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f'dtype must be "float32" or "float64", not {dtype!r}.')
    if client is not None and not hasattr(client, "scatter"):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")


def _locate_store(store: Any) -> tuple[Path, int]:
    """Its folder, and the seed for a run that is given none: the store remembers the one that it was given."""
    try:
        from .folder import read_header, store_path
        from .store import StoreSink  # noqa: F401
    except ImportError as error:
        raise ImportError('store= needs Zarr and Dask: pip install "pymc_krylov[zarr]"') from error
    path = store_path(store)
    header = read_header(path)
    return path, (header["run"].get("chosen_seed") if header else None) or secrets.randbits(62)


def _runs_in_blocks(run: _Run, needs_blocks: bool) -> bool:
    """Otherwise the run is handed to `pm.sample`, whose processes suit chains that threads cannot speed up."""
    plan = run.plan
    foreign = set(run.options) - _OWN
    if isinstance(run.options.get("initvals"), Sequence) and not plan.independent:
        foreign.add("initvals for each chain")
    needs_blocks |= plan.approximate
    if needs_blocks and foreign:
        raise ValueError(
            f"{sorted(foreign)} cannot be combined with store, client, dtype, approximate or a dask.array."
        )
    if foreign and run.summarised:
        warn(
            f"With {sorted(foreign)} the run is handed to pm.sample, which keeps no mean or sd of {list(run.summarised)}."
        )
    return not foreign and (needs_blocks or plan.independent or bool(run.summarised) or suits_own_chain(plan))


def sample(
    draws: int = 1000,
    *,
    chains: int = 4,
    random_seed: Any = None,
    approximate: bool = False,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    dtype: Any = "float64",
    diagnostics: bool | None = None,
    cores: int | None = None,
    device: Any = None,
    max_calls: int | None = None,
    model: Any = None,
    **kwargs: Any,
) -> Any:
    """Sample a model with Krylov fields, and add the group `krylov` with their diagnostics.

    Independent draws are made in blocks on all cores, with no tuning and no convergence checks, since they need
    neither. They equal those of `pymc.sample` with the same seed, within the solver's tolerance. Ctrl-C returns the
    draws made so far. If the diagnostics fail, the draws are returned with a warning. An output that cannot fit is
    refused at once.

    Parameters
    ----------
    draws, chains
        The draws in each chain, and the number of chains.
    random_seed
        A draw depends only on this seed, its chain and its index.
    approximate
        Under a likelihood that is not Gaussian, whether to draw from the matched Gaussian with no correction, which is several
        times as quick. `summary` then gives its distance from the exact posterior. Linear Gaussian models stay exact.
    progressbar
        Whether to show the progress.
    var_names
        The variables to keep; by default all free variables and Deterministics. A field that is left out still has
        its mean and sd in the group `krylov`.
    store
        A folder to stream the draws to, as Zarr; the result is then lazy. The same call resumes an interrupted
        store, and a larger `draws` extends it. Damaged chunks are made again or refused. A URL is refused.
    client
        A `dask.distributed.Client`, whose workers make the blocks and, with `store`, write them.
    dtype
        "float32" halves the output. The draws are still made in float64.
    diagnostics
        Whether to call `diagnose`. By default it is called, unless it would take hours where the draws took minutes.
    cores
        The most threads or processes to use here.
    device
        As for `LinearProblem.posterior`. It takes the place of the fields' own.
    max_calls
        A hard limit on the vectors that your own operators and their adjoints are given, checks and diagnostics included. If
        the exact posterior does not fit, the draws are those of the paper's low-rank posterior, and `summary` says so and gives
        its bounds. With hyperparameters the limit must allow the operator's matrix. Too small a one is refused first.
    model
        By default the model of the enclosing ``with`` block.
    **kwargs
        Further arguments of `pymc.sample`, such as `tune` and `target_accept`.

    Returns
    -------
    InferenceData or DataTree
        Whichever the installed `pymc.sample` returns.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> with pm.Model():
    ...     s = pk.KrylovLinearGaussian("s", np.diag([1.0, 2.0]), cov, observed=[2.0, 5.0], noise_sd=1.0)
    ...     idata = pk.sample(1000, chains=1, random_seed=0, progressbar=False)
    >>> idata.posterior["s"].shape
    (1, 1000, 2)
    >>> round(float(idata.posterior["s"].mean()), 1)  # the exact means are 1 and 2
    1.5
    """
    model = pm.modelcontext(model)
    draws = whole_number(draws, "draws")
    chains = whole_number(chains, "chains")
    threads = thread_count() if cores is None else min(thread_count(), whole_number(cores, "cores"))
    _check_arguments(dtype, client, kwargs)
    refuse_predictions(model)
    require_memory(2e3 * chains, f"{chains} chains", "Ask for fewer.")
    with fields_on(device), limit_threads(threads):
        plan = Plan(model, draws * chains, start=initial_point(model, kwargs.get("initvals")), approximate=approximate)
        path = chosen_seed = None
        if store is not None:
            path, remembered = _locate_store(store)
            if random_seed is None:
                random_seed = chosen_seed = remembered
        streams = [chain_streams(rng) for rng in chain_generators(random_seed, chains)]
        run = _Run(plan, chosen_variables(plan.model, var_names), draws, streams, np.dtype(dtype), kwargs)
        # A chunked matrix is spread over the cluster already, so the draws are made here and its products there.
        distant = any(operator.chunked for operator in operators_in(plan.model))
        scheduler, client = (client, None) if distant else (None, client)
        in_blocks = _runs_in_blocks(run, path is not None or client is not None or run.dtype != np.float64 or distant)
        with (
            computing_on(scheduler),
            within_calls(plan, max_calls, run.variables, in_blocks=in_blocks and client is None) as spend,
        ):
            if in_blocks:
                idata = _sample_in_blocks(run, path, chosen_seed, client, bool(progressbar), diagnostics, spend)
            else:
                cores = 1 if _uses_a_card(plan) else cores  # a forked process cannot use its parent's card
                idata = _sample_by_pymc(
                    run, model, diagnostics, cores=cores, random_seed=random_seed, progressbar=progressbar
                )
    add_labels(idata, plan.model, plan.fields)
    return idata
