"""What users pass in: numbers, labels and units, each checked in one place."""

from .checks import (
    complex_parts,
    first_of,
    is_complex,
    is_symbolic,
    one_of,
    parse_memory,
    positive_array,
    positive_number,
    real_array,
    refuse_complex,
    refuse_fill_values,
    require_spread_survives,
    require_symmetric,
    unpacked,
    whole_number,
)
from .labels import (
    Labelled,
    Labels,
    Level,
    bare,
    find_places,
    in_order,
    is_numbering,
    match,
    storable,
    try_places,
    unmatched,
)
from .units import require_one_unit, unit_of
