"""The loop that turns a seed into independent draws, block by block."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..backend import Array, Generators, Seed, Streams, map_slices, require_memory
from ..inputs import whole_number


@dataclass(frozen=True, eq=False)
class Draws:
    """Flat fields, one in each row of `values`, and figures with one entry for each."""

    values: Array
    stats: dict[str, Array] = field(default_factory=dict)


def checked_count(draws: int, cells: int) -> int:
    """A number of draws that fits in memory."""
    draws = whole_number(draws, "draws", minimum=0)
    require_memory(8.0 * draws * cells, f"{draws} draws of {cells} cells", "Ask for fewer at a time.")
    return draws


def fill_draws(
    draw: Callable[[Generators], Draws], count: int, cells: int, rng: Seed, width: int, workers: int | None = None
) -> Draws:
    """At most `workers` blocks run side by side."""
    streams, values = Streams.from_seed(rng), np.empty((count, cells))

    def run(part: slice) -> dict[str, Array]:
        block = draw(streams.generators(range(count)[part]))
        values[part] = block.values
        return block.stats

    stats = map_slices(run, count, width, workers)
    return Draws(values, {key: np.concatenate([each[key] for each in stats]) for key in (stats or [{}])[0]})
