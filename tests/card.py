"""A stand-in for a CUDA card, made of the CPU's tensors. It raises where CUDA would, and counts the transfers."""

import time
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

from pymc_krylov.backend import arrays, tensors

COUNTS = Counter()


def _count(direction, size):
    COUNTS[direction] += 1
    COUNTS["bytes"] += size


@contextmanager
def _timed():
    began = time.perf_counter()
    yield
    COUNTS["seconds"] += time.perf_counter() - began


class OnCard(torch.Tensor):
    @classmethod
    def __torch_function__(cls, function, types, arguments=(), options=None):
        name, given = getattr(function, "__name__", ""), tree_leaves((arguments, options))
        if name in ("numpy", "__array__"):
            raise TypeError("NumPy cannot read a tensor on a card.")
        if name == "cpu":
            with _timed():
                copy = arguments[0].as_subclass(torch.Tensor).clone()
            _count("download", copy.nbytes)
            return copy
        if name in ("item", "tolist", "__bool__", "__int__", "__float__"):
            _count("download", 8)
        if name in ("__getitem__", "__setitem__"):  # an index may come from the host, and is then copied
            if len(arguments) > 2 and isinstance(arguments[2], np.ndarray):
                raise TypeError("A NumPy array cannot be assigned to a tensor on a card.")
            for index in (each for each in given if isinstance(each, np.ndarray)):
                _count("upload", index.nbytes)
        elif any(type(each) is torch.Tensor and each.ndim and not each.is_sparse_csr for each in given):
            raise RuntimeError("A tensor on a card has met one on the host.")
        with _timed():
            return super().__torch_function__(function, types, arguments, options or {})


@contextmanager
def stand_in():
    """Within it, the device "cpu" is such a card. It gives the counts of uploads, downloads, their bytes, and its seconds."""
    place, compress = tensors.place, torch.sparse_csr_tensor

    def upload(*arguments):
        with _timed():
            copy = place(*arguments).clone()
        if copy.numel():
            _count("upload", copy.nbytes)
        return copy.as_subclass(OnCard)

    def sparse_matrix(*arguments, **options):  # a sparse tensor has no subclass
        with _timed():
            return compress(*(each.as_subclass(torch.Tensor) for each in arguments[:3]), *arguments[3:], **options)

    COUNTS.clear()
    tensors._cosines.cache_clear()
    with (
        mock.patch.object(tensors, "place", upload),
        mock.patch.object(torch, "sparse_csr_tensor", sparse_matrix),
        mock.patch.dict(arrays.BACKENDS, {OnCard: arrays.BACKENDS[torch.Tensor]}),
    ):
        try:
            yield COUNTS
        finally:
            tensors._cosines.cache_clear()
