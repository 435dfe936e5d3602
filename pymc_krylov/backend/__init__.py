"""The machine: arrays, devices, threads, memory and random streams; and the errors of the package."""

from .arrays import Stored, backend_of, column_dots, column_norms
from .compile import Array, compiled
from .devices import checked_device, device_memory, running_on, to_device, to_host, via_host
from .errors import ConvergenceError, KrylovWarning, OutOfRange, warn
from .memory import available_memory, format_bytes, require_memory
from .random import Generators, Seed, Streams, normal_rows, sign_columns, unit_columns
from .sparse_loops import csr_triangular_solve
from .threads import (
    limit_blas,
    limit_threads,
    map_slices,
    parallel_map,
    side_by_side,
    slices,
    thread_count,
    threads_for,
)
