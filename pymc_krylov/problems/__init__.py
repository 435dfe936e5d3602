"""Seeded test problems with a known truth."""

from .base import Example
from .dynamic import dynamic
from .heat import heat
from .rays import straight_rays
from .spherical import spherical_means

__all__ = ["Example", "dynamic", "heat", "spherical_means", "straight_rays"]
