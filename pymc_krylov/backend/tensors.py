"""The array back end for PyTorch's tensors. Importing it registers it."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from scipy import fft, sparse

from .arrays import BACKENDS, Backend
from .compile import Array

#: Along up to this many cells, a cosine transform is quickest as a product with its matrix.
_LONGEST_MATRIX = 512

if hasattr(os, "register_at_fork"):  # a forked chain hangs in the thread pool that it inherits
    os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))


def checked(device: Any) -> str:
    try:
        if not isinstance(device, str | torch.device):
            raise TypeError(f"it is of type {type(device).__name__}")
        probe = torch.ones(1, dtype=torch.float64, device=device)
        probe.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device={device!r} is not there, or has no float64: {str(error).splitlines()[0]}. PyTorch sees "
            f'{torch.cuda.device_count()} CUDA devices. Give None for NumPy, "cpu", or a name such as "cuda:0".'
        ) from None
    return str(probe.device)


def free_memory(device: str) -> float:
    if not device.startswith("cuda"):
        return np.inf
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def is_out_of_memory(error: RuntimeError) -> bool:
    """cuBLAS, cuFFT and the driver each say it in their own way."""
    signs = "can't allocate memory", "out of memory", "ALLOC_FAILED"
    return isinstance(error, torch.OutOfMemoryError) or any(sign in str(error) for sign in signs)


def place(array: Array, device: Any, dtype: Any = None) -> Any:
    shareable = array.flags.writeable and min(array.strides, default=0) >= 0
    return torch.as_tensor(array if shareable else array.copy(), dtype=dtype, device=device)


def normal_rows(generators: Sequence[np.random.Generator], size: int, device: str) -> Any:
    """Made on the device, each from a seed that its generator gives."""
    rows = place(np.zeros(0), device).new_empty((len(generators), size))
    source = torch.Generator(device)
    for generator, row in zip(generators, rows):
        row.normal_(generator=source.manual_seed(int(generator.integers(2**63))))
    return rows


@lru_cache(maxsize=32)
def _cosines(size: int, dtype: Any, device: Any) -> Any:
    """The matrix of the transform; or for a long axis, the factors that turn a Fourier transform of twice its length into it."""
    if size <= _LONGEST_MATRIX:
        return place(fft.dct(np.eye(size), axis=0, norm="ortho"), device, dtype)
    waves = np.arange(size)[:, None]
    return place(np.sqrt((1 + (waves > 0)) / size) * np.exp(-0.5j * np.pi * waves / size), device, dtype.to_complex())


def _cosine_transform(slabs: Any, inverse: bool) -> Any:
    """Along the middle one of three axes."""
    size = slabs.shape[1]
    table = _cosines(size, slabs.dtype, slabs.device)
    if size <= _LONGEST_MATRIX:
        return (table.T if inverse else table) @ slabs
    if inverse:
        return torch.fft.fft(table * slabs, 2 * size, 1)[:, :size].real
    return (table * torch.fft.rfft(slabs, 2 * size, 1)[:, :size]).real


class _Transforms:
    """Those of `scipy.fft` that products use."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda values, size=None, axis=-1, **_: getattr(torch.fft, name)(values, size, axis)

    def dctn(self, values: Any, axes: Sequence[int], inverse: bool = False, **_: Any) -> Any:
        """Orthonormal. PyTorch has no cosine transform."""
        for axis in axes:
            slabs = values.reshape(values.shape[:axis].numel(), values.shape[axis], -1)
            values = _cosine_transform(slabs, inverse).reshape(values.shape)
        return values

    def idctn(self, values: Any, axes: Sequence[int], **_: Any) -> Any:
        return self.dctn(values, axes, inverse=True)


class _SparseProduct:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self._copies = matrix, dict[Any, Any]()

    def __call__(self, block: Any) -> Any:
        if (kind := (block.dtype, block.device)) not in self._copies:
            indices = (place(each, block.device) for each in (self.matrix.indptr, self.matrix.indices))
            values = place(self.matrix.data, block.device, block.dtype)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                self._copies[kind] = torch.sparse_csr_tensor(
                    *indices, values, self.matrix.shape, device=block.device, check_invariants=False
                )
        return self._copies[kind] @ block

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.matrix,)


class Tensors(Backend):
    fft = _Transforms()
    steps_between_looks = 3

    def convert(self, array: Array, like: Any) -> Any:
        return place(array, like.device, like.dtype)

    def to_host(self, block: Any) -> Array:
        return block.detach().contiguous().cpu().numpy()

    def cast(self, block: Any, dtype: Any) -> Any:
        return block.to(getattr(torch, np.dtype(dtype).name), copy=True)

    def contiguous(self, block: Any, axes: Sequence[int] | None = None) -> Any:
        return (block if axes is None else block.permute(*map(int, axes))).contiguous()

    def concatenate(self, blocks: Sequence[Any], axis: int = 0) -> Any:
        return torch.cat(list(blocks), axis)

    def numbers(self, values: Array | float, like: Any) -> Any:
        if np.ndim(values):
            return place(np.asarray(values, float), like.device)
        return like.new_full(like.shape[1:], float(values), dtype=torch.float64)

    def where(self, condition: Any, first: Any, second: Any) -> Any:
        return torch.where(condition, first, second)

    def in_parts(self, run: Callable[[slice], Any], size: int, width: int) -> None:
        run(slice(0, size))

    def zeros(self, shape: tuple[int, ...], like: Any) -> Any:
        return like.new_zeros(shape)

    def empty(self, shape: tuple[int, ...], like: Any) -> Any:
        return like.new_empty(shape)

    def dense(self, matrix: Any, like: Any) -> Any:
        entries, block = sparse.coo_array(matrix), like.new_zeros(matrix.shape)
        places = place(entries.row.astype(np.int64) * matrix.shape[1] + entries.col, like.device)
        block.view(-1).index_add_(0, places, self.convert(entries.data, like))
        return block

    def sparse(self, matrix: Any) -> Callable[[Array], Array]:
        return _SparseProduct(sparse.csr_array(matrix))

    def dots(self, first: Any, second: Any) -> Any:
        return (first * second).sum(dim=0, dtype=torch.float64)

    def combine(self, target: Any, keep: Any, source: Any, add: Any) -> None:
        if not isinstance(keep, float) or keep != 1:
            target.mul_(keep if isinstance(keep, float) else keep.to(target.dtype))
        target.addcmul_(source, add.to(target.dtype))

    def cholesky(self, matrix: Any, *, overwrite: bool = False) -> tuple[Any, bool]:
        lower, failed = torch.linalg.cholesky_ex(matrix.tril() + matrix.tril(-1).T)
        return lower, bool(failed)

    def solve_lower(self, lower: Any, block: Any, *, transposed: bool = False) -> Any:
        return torch.linalg.solve_triangular(lower.T if transposed else lower, block, upper=transposed)

    def invert_lower(self, lower: Any) -> Any:
        return self.solve_lower(lower, lower.new_ones(len(lower)).diag())

    def less_gram(self, matrix: Any, block: Any) -> Any:
        return matrix.addmm(block.T, block, alpha=-1)


BACKENDS[torch.Tensor] = Tensors()
