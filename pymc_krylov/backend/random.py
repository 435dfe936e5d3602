"""Random streams: one for each draw, so that no draw depends on how draws are grouped."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .compile import compiled
from .devices import normal_rows_on

Seed = int | np.random.Generator | np.random.SeedSequence | None
Generators = list[np.random.Generator]


@dataclass(frozen=True)
class Streams:
    """A numbered family of independent generators."""

    key: tuple[int, ...]
    #: For the streams of a chain, its place among the run's chains.
    chain: int = field(default=0, compare=False)

    @classmethod
    def from_seed(cls, rng: Seed) -> "Streams":
        return cls(tuple(np.random.default_rng(rng).integers(2**32, size=4).tolist()))

    def child(self, number: int) -> "Streams":
        return Streams((*self.key, number), self.chain)

    def named(self, name: str) -> "Streams":
        """A hash of the name keeps it apart from the numbered children of all others."""
        words = np.frombuffer(hashlib.sha256(name.encode()).digest()[:16], "<u4")
        return Streams((*self.key, *words.tolist()), self.chain)

    def generator(self, index: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.key, spawn_key=(index,))))

    def generators(self, indices: Iterable[int]) -> list[np.random.Generator]:
        return [self.generator(index) for index in indices]


@compiled()
def _fill_normal(generator: np.random.Generator, row: np.ndarray) -> None:
    for entry in range(len(row)):
        row[entry] = generator.standard_normal()


def normal_rows(generators: Generators, size: int, device: str | None = None) -> np.ndarray:
    """`size` standard normal numbers from each generator, one row for each. A device makes other ones."""
    if device is not None:
        return normal_rows_on(device, generators, size)
    rows = np.empty((len(generators), size))
    for generator, row in zip(generators, rows):
        if size < 2**14:
            generator.standard_normal(out=row)
        else:  # the same numbers, without NumPy's mispredicted branch on each sign
            _fill_normal(generator, row)
    return rows


def sign_columns(generators: Generators, size: int) -> np.ndarray:
    """`size` random signs from each generator, one column for each."""
    return np.stack([2.0 * generator.integers(2, size=size) - 1 for generator in generators], axis=1)


def unit_columns(size: int, part: slice) -> np.ndarray:
    """The columns `part` of the identity matrix: the probes that leave no error."""
    return np.eye(size, part.stop - part.start, -part.start)
