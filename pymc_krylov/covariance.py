"""`Covariance`, which sits above the core so that it can hand PyMC's kernels to the PyTensor layer."""

from typing import Any

from .covariances.base import BaseCovariance
from .covariances.domains import Domain
from .covariances.given import Given


def Covariance(domain: Domain, source: Any) -> BaseCovariance:
    """A prior covariance of your own.

    Parameters
    ----------
    domain
        The field's cells.
    source
        A dense or sparse matrix; a symmetric operator with `shape` and `matvec`; or a stationary
        `pymc.gp.cov` kernel, whose inputs are the domain's axes in order. A kernel gets the same fast
        products as `Matern`. It is checked to be symmetric and, by a short Lanczos run, not indefinite.
    """
    if any(kind.__module__ == "pymc.gp.cov" for kind in type(source).__mro__):
        from .ops.gp_kernel import gp_covariance

        return gp_covariance(domain, source)
    return Given(domain, source)
