"""Exact posterior draws for large linear inverse problems in PyMC, by Krylov methods."""

import lazy_loader

__version__ = "0.3.0"

# Each name is imported when it is first used, so that the numerical core runs without loading PyMC.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "plots"]  # those need an extra
