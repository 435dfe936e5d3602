"""Quantities with units. The package works in plain numbers, so values that are combined must share one unit."""

from typing import Any


def unit_of(value: Any) -> Any:
    """The unit of a Pint or Astropy quantity, also inside xarray or pandas; else the text in its attrs, or None."""
    for holder in (
        value,
        value.data if hasattr(value, "coords") and hasattr(value, "data") else None,
        getattr(value, "dtype", None),
    ):
        for attribute in ("units", "unit"):
            # Tables offer their columns as attributes, and dates have a unit of their own.
            if hasattr(unit := getattr(holder, attribute, None), "is_equivalent") or hasattr(
                unit, "is_compatible_with"
            ):
                return unit
    return getattr(value, "attrs", {}).get("units")


def magnitude(value: Any) -> Any:
    """`value` without its unit."""
    if unit_of(value) is None or isinstance(unit_of(value), str):
        return value
    if hasattr(value, "dims"):
        return value.copy(data=magnitude(value.data))
    if hasattr(value, "pint"):
        return value.pint.magnitude
    return value.magnitude if hasattr(value, "magnitude") else value.value


def require_one_unit(units: dict[str, Any]) -> None:
    """Refuse quantities in different units. Units that are text must be spelt alike."""
    given = [(name, unit) for name, unit in units.items() if unit is not None]
    for name, unit in given[1:]:
        first, wanted = given[0]
        if isinstance(unit, str) or isinstance(wanted, str):
            if str(unit).strip() != str(wanted).strip():
                raise ValueError(
                    f"{name} is in {unit}, but {first} is in {wanted}. Convert them to one unit. If these are two spellings "
                    'of one, give both the same attrs["units"].'
                )
        elif unit != wanted:
            raise ValueError(
                f"{name} is in {unit}, but {first} is in {wanted}. Convert them to one unit, as .to(...) does."
            )
