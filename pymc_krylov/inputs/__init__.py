"""What users pass in: numbers, labels and units, each checked in one place."""

from .checks import (
    is_symbolic,
    one_of,
    parse_memory,
    positive_array,
    positive_number,
    real_array,
    refuse_complex,
    require_symmetric,
    unpacked,
    whole_number,
)
from .labels import Labelled, Labels, Level, bare, find_places, in_order, is_numbering, match, report_unmatched
from .units import require_one_unit, unit_of
