"""Every difference between the versions of PyMC and ArviZ, and every use of PyMC's or PyTensor's private names."""

import inspect
import warnings
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import dataclass
from functools import partial, wraps
from importlib import import_module
from typing import Any, ClassVar
from uuid import UUID, uuid4
from weakref import WeakValueDictionary

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.sampling import forward
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import STEP_METHODS, CompoundStep
from pymc.util import get_random_generator
from pytensor.link.numba.dispatch.basic import numba_funcify
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

PYMC6 = int(pm.__version__.split(".")[0]) >= 6
_HAS_SETUP_CHAIN = hasattr(CompoundStep, "setup_chain")  # `set_rng` before PyMC 6.3
VERSIONS = f"PyMC {pm.__version__} and PyTensor {pytensor.__version__}"
register_logp = _logprob.register
register_support_point = _support_point.register
_OBJECT_MODE = "Numba will use object mode"


def arviz() -> Any:
    """Imported on first use, and on PyMC 6 only its statistics: its plots take a second to load."""
    return import_module("arviz_stats" if PYMC6 else "arviz")


class _ByReference:
    """Stands for an Op and its node, and pickles as a key to itself.

    Numba keeps whatever object mode uses as a pickle in the compiled code, and copies that at every call. With the Op
    itself, that would be the user's whole problem.
    """

    live: ClassVar[MutableMapping[UUID, "_ByReference"]] = WeakValueDictionary()

    def __init__(self, node: Any) -> None:
        self.node, self.key = node, uuid4()
        self.live[self.key] = self

    def __getattr__(self, name: str) -> Any:
        return getattr(self.node, name)

    def perform(self, _: Any, inputs: Any, outputs: Any) -> None:
        self.node.op.perform(self.node, inputs, outputs)

    @classmethod
    def find(cls, key: UUID) -> "_ByReference":
        return cls.live[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.find, (self.key,)


def run_in_python(op_type: type) -> None:
    """Let the Numba backend call these Ops' `perform` without a warning: their time is spent in compiled code."""

    @numba_funcify.register(op_type)
    def _(op: Any, node: Any, **kwargs: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _OBJECT_MODE)
            return numba_funcify.dispatch(object)(light := _ByReference(node), light, **kwargs)


def draw_in_python(rv_type: type) -> None:
    """As `run_in_python`, for random variables, whose fallback is chosen by the caller of this hook."""

    @numba_core_rv_funcify.register(rv_type)
    def _(op: Any, node: Any) -> Any:
        warnings.filterwarnings("ignore", f"{_OBJECT_MODE} to run {op.name}")
        raise NotImplementedError


def apply_random(op: Any, *parameters: Any, size: Any = None) -> Any:
    if PYMC6:
        return op(*parameters, size=size, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]
    return op(*parameters, size=size)


def is_random_op(op: Any) -> bool:
    return isinstance(op, RandomVariable | pm.SymbolicRandomVariable)


def set_print_name(op: Any, name: str) -> None:
    op._print_name = (name, f"\\operatorname{{{name}}}")


def kernel_parts(kernel: Any) -> list[Any]:
    """The summands or factors of a `pm.gp.cov.Add` or `Prod`; the kernel's own list."""
    return kernel._factor_list


def _pymc_call(function: str) -> Mapping[str, Any] | None:
    """The local variables of the innermost running call of one of PyMC's sampling functions.

    A step method is told neither the model (when its competence is asked) nor the number of draws and
    processes, and a random variable is not told why it is drawn. Callers must work without an answer.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == function and frame.f_globals.get("__name__", "").startswith("pymc.sampling"):
            return dict(frame.f_locals)
        frame = frame.f_back
    return None


@dataclass(frozen=True)
class SampleCall:
    """What the running `pm.sample` was asked for, and its first chain's generator."""

    draws: int | None
    chains: int
    cores: int
    rng: np.random.Generator


def sample_call() -> SampleCall:
    call = _pymc_call("sample") or {}
    rng = (call.get("rngs") or [np.random.default_rng(0)])[0]
    return SampleCall(call.get("draws"), call.get("chains") or 2, call.get("cores") or 1, rng)


def model_being_sampled() -> Any:
    return (_pymc_call("assign_step_methods") or {}).get("model") or pm.Model.get_context(error_if_none=False)


def _step_methods() -> list[type]:
    """PyMC 5 reads this name, which pymc-bart binds to a list of its own. PyMC 6 reads the original list."""
    return STEP_METHODS if PYMC6 else pm.STEP_METHODS


def register_step(step: type) -> None:
    """First, because the first class wins a tie."""
    _step_methods().insert(0, step)


def before_predictive_draws(check: Callable[..., None]) -> None:
    """Have `pm.sample_posterior_predictive` call `check(model, outputs, kept, drawn, coords)` before it draws.

    PyMC has no hook for that, and a field that is taken from the trace runs no code of this package.
    """
    compile_function = forward.compile_forward_sampling_function

    @wraps(compile_function)
    def checked(*arguments: Any, **options: Any) -> Any:
        function, drawn = compile_function(*arguments, **options)
        if (call := _pymc_call("sample_posterior_predictive")) is not None:
            check(call["model"], options["outputs"], options["vars_in_trace"], drawn, call["trace_coords"])
        return function, drawn

    forward.compile_forward_sampling_function = checked


def chain_generators(random_seed: Any, chains: int) -> list[np.random.Generator]:
    """The generators that `pm.sample` gives its chains."""
    return get_random_generator(random_seed).spawn(chains)


def start_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    if _HAS_SETUP_CHAIN:
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def with_arviz_names(stats: dict[str, Any]) -> dict[str, Any]:
    """`stats`, and those of PyMC's steps also under the names that `pm.sample` gives them in its output."""
    names = {"model_logp": "lp", "mean_tree_accept": "acceptance_rate", "depth": "tree_depth", "tree_size": "n_steps"}
    return stats | {standard: stats[own] for own, standard in names.items() if own in stats}


def default_steps(
    model: Any, variables: list[Any], nuts: dict[str, Any], metric: Callable[[list[Any]], Any] | None, **settings: Any
) -> list[Any]:
    """The step methods that PyMC chooses for `variables`. `metric` gives that of NUTS, for its variables."""
    _, chosen = assign_step_methods(model, methods=_step_methods())
    chosen = {method: [var for var in own if var in variables] for method, own in chosen.items()}
    chosen = {method: own for method, own in chosen.items() if own}
    options = {}
    if pm.NUTS in chosen:
        options["nuts"] = ({"potential": metric(chosen[pm.NUTS])} if metric else {}) | nuts
    steps = instantiate_steppers(model, [], chosen, step_kwargs=options, **settings)
    return steps if isinstance(steps, list) else [steps]


def model_coordinates(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's coordinates, and the dims of its variables."""
    return coords_and_dims_for_inferencedata(model)


def model_data(model: Any) -> dict[str, dict[str, Any]]:
    """The arrays of the groups `observed_data` and `constant_data`."""
    return {"observed_data": find_observations(model), "constant_data": find_constants(model)}


def as_output(groups: Mapping[str, xr.Dataset]) -> Any:
    """What the installed `pm.sample` returns: `InferenceData` or `DataTree`."""
    return xr.DataTree.from_dict(dict(groups)) if PYMC6 else arviz().InferenceData(**groups)


def get_group(idata: Any, name: str) -> xr.Dataset | None:
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    if not hasattr(idata, "groups"):
        raise TypeError(f"Expected the result of pm.sample or pk.sample, not {type(idata).__name__}.")
    return idata[name] if name in idata.groups() else None


def psis_shape(log_weights: np.ndarray) -> float:
    """ArviZ's Pareto k of one set of importance weights."""
    if not PYMC6:
        return float(arviz().psislw(log_weights)[1])
    from arviz_stats.base import array_stats

    return float(array_stats.psislw(-log_weights)[1])  # it takes log likelihoods, whose inverses are the weights


def elpd_data(pointwise: xr.DataArray, se: float, parameters: float, draws: int, shapes: xr.DataArray) -> Any:
    """Leave-one-out results as the installed ArviZ's `ELPDData`."""
    common = {"n_samples": draws, "n_data_points": pointwise.size, "warning": bool((shapes > 0.7).any())}
    tail, total = {"pareto_k": shapes, "scale": "log", "good_k": 0.7}, float(pointwise.sum())
    if not PYMC6:
        return arviz().ELPDData(
            {"elpd_loo": total, "se": se, "p_loo": parameters} | common | {"loo_i": pointwise} | tail
        )
    from arviz_stats import utils

    kind = getattr(utils, "ELPDDataLOO", None) or partial(utils.ELPDData, kind="loo")
    return kind(elpd=total, se=se, p=parameters, elpd_i=pointwise, **common, **tail)
