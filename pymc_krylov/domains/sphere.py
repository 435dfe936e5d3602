"""Latitude and longitude on a sphere."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array
from ..inputs import positive_number, real_array

SPELLINGS = {"latitude": ("lat", "latitude"), "longitude": ("lon", "long", "lng", "longitude")}


@dataclass(frozen=True)
class Sphere:
    """Its radius, and the user's names for the two coordinates."""

    radius: float
    latitude: str
    longitude: str

    @classmethod
    def named(cls, radius: Any, names: Collection[Any] | None, argument: str) -> "Sphere":
        if names is None:
            raise ValueError(
                f"On a sphere, {argument} needs columns called lat and lon: a bare array does not say which is which."
            )
        found = [[str(name) for name in names if str(name).strip().casefold() in own] for own in SPELLINGS.values()]
        for (what, spellings), own in zip(SPELLINGS.items(), found):
            if len(own) != 1:
                raise ValueError(
                    f"On a sphere, {argument} needs one {what}, called one of {spellings}, but has {list(names)}."
                )
        return cls(positive_number(radius, "sphere"), found[0][0], found[1][0])

    def positions(self, columns: Mapping[str, Array]) -> Array:
        """Points in space, from the centre, whose distances are the chords."""
        lat, lon = (real_array(columns[name], name) for name in (self.latitude, self.longitude))
        if (worst := np.abs(lat).max(initial=0.0)) > 90 + 1e-9:
            raise ValueError(
                f"{self.latitude!r} is a latitude, but reaches ±{worst:g}°. Is it swapped with {self.longitude!r}?"
            )
        lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
        return self.radius * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
