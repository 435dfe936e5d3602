"""`Covariance`, which sits above all layers since it also takes PyMC's kernels."""

from typing import Any

from .covariances.base import BaseCovariance
from .covariances.given import Given, RandomMatrix
from .domains.base import Domain
from .domains.matrices import check_layout, square_matrix
from .inputs import is_symbolic


def Covariance(domain: Domain, source: Any) -> BaseCovariance:
    """A prior covariance of your own.

    Parameters
    ----------
    domain
        The field's cells.
    source
        A dense or sparse matrix; a symmetric operator with `shape` and `matvec`; or a stationary
        `pymc.gp.cov` kernel, whose inputs are the domain's axes in order. A kernel gets the same fast
        products as `Matern`. It is checked to be symmetric and positive semidefinite. In a model, a small
        matrix may be random, as one from `pymc.LKJCholeskyCov` is.

    Returns
    -------
    BaseCovariance
        The covariance, to use wherever a `Matern` may be.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.array([[2.0, 1.0], [1.0, 2.0]]))
    >>> cov @ [1, 1]
    array([3., 3.])
    """
    if any(kind.__module__ == "pymc.gp.cov" for kind in type(source).__mro__):
        from .ops.gp_kernel import gp_covariance

        return gp_covariance(domain, source)
    if is_symbolic(source):
        return RandomMatrix(domain, source)
    if isinstance(domain, Domain):
        check_layout(getattr(source, "dims", None), domain.shape, "cov", "the field")
        source = square_matrix(source, domain.labels, "cov", "the domain")
    return Given(domain, source)
