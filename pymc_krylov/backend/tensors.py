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
    return isinstance(error, torch.OutOfMemoryError) or "can't allocate memory" in str(error)


def place(array: Array, device: Any, dtype: Any = None) -> Any:
    shareable = array.flags.writeable and min(array.strides, default=0) >= 0
    return torch.as_tensor(array if shareable else array.copy(), dtype=dtype, device=device)


@lru_cache(maxsize=32)
def _cosines(size: int, dtype: Any, device: Any) -> Any:
    return place(fft.dct(np.eye(size), axis=0, norm="ortho"), device, dtype)


class _Transforms:
    """Those of `scipy.fft` that products use."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda values, size=None, axis=-1, **_: getattr(torch.fft, name)(values, size, axis)

    def dctn(self, values: Any, axes: Sequence[int], inverse: bool = False, **_: Any) -> Any:
        """Orthonormal, by matrices: PyTorch has no cosine transform."""
        for axis in axes:
            matrix = _cosines(size := values.shape[axis], values.dtype, values.device)
            slabs = values.reshape(values.shape[:axis].numel(), size, -1)
            values = ((matrix.T if inverse else matrix) @ slabs).reshape(values.shape)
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
                    *indices, values, self.matrix.shape, check_invariants=False
                )
        return self._copies[kind] @ block

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.matrix,)


class Tensors(Backend):
    fft = _Transforms()

    def convert(self, array: Array, like: Any) -> Any:
        return place(array, like.device, like.dtype)

    def to_host(self, block: Any) -> Array:
        return block.detach().contiguous().cpu().numpy()

    def cast(self, block: Any, dtype: Any) -> Any:
        return block.to(getattr(torch, np.dtype(dtype).name), copy=True)

    def contiguous(self, block: Any, axes: Sequence[int] | None = None) -> Any:
        return (block if axes is None else block.permute(*map(int, axes))).contiguous()

    def concatenate(self, blocks: Sequence[Any]) -> Any:
        return torch.cat(list(blocks))

    def in_parts(self, run: Callable[[slice], Any], size: int, width: int) -> None:
        run(slice(0, size))

    def zeros(self, shape: tuple[int, ...], like: Any) -> Any:
        return like.new_zeros(shape)

    def sparse(self, matrix: Any) -> Callable[[Array], Array]:
        return _SparseProduct(sparse.csr_array(matrix))

    def dots(self, first: Any, second: Any) -> Array:
        return self.to_host((first.double() * second).sum(dim=0))

    def combine(self, target: Any, keep: Array | float, source: Any, add: Array | float) -> None:
        factors = np.empty((2, target.shape[1]))
        factors[0], factors[1] = keep, add
        own = self.convert(factors, target)
        target.mul_(own[0]).addcmul_(source, own[1])


BACKENDS[torch.Tensor] = Tensors()
