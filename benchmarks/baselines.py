"""Plain implementations to measure against, in NumPy and SciPy alone. Run them on one BLAS thread."""

import numpy as np
from scipy import fft, linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist


def matern(distance, nu):
    z = np.sqrt(2 * nu) * distance
    return {0.5: 1.0, 1.5: 1 + z, 2.5: 1 + z + z**2 / 3}[nu] * np.exp(-z)


class SquarePrior:
    """A Matérn covariance on the unit square, and the Laplacian power that the paper pairs with it."""

    def __init__(self, size, nu, ls):
        self.size, self.cells = size, size * size
        lag = np.minimum(np.arange(2 * size), np.arange(2 * size, 0, -1)) / (size - 1)
        self.eigenvalues = fft.rfft2(matern(np.hypot.outer(lag, lag) / ls, nu)).real
        line = 4 * np.sin(np.pi / 2 * np.arange(1, size + 1) / (size + 1)) ** 2
        self.laplacian = np.add.outer(line, line) ** {0.5: 0.5, 1.5: 1.0, 2.5: 2.0}[nu]

    def multiply(self, x):
        size, padded = self.size, (2 * self.size, 2 * self.size)
        return fft.irfft2(fft.rfft2(x.reshape(-1, size, size), padded) * self.eigenvalues, padded)[
            :, :size, :size
        ].ravel()

    def whiten(self, x, power=1):
        waves = fft.dstn(x.reshape(-1, self.size, self.size), 1, axes=(1, 2))
        return fft.idstn(waves * self.laplacian**power, 1, axes=(1, 2)).ravel()

    def whiten_transposed(self, x):
        return self.whiten(x)


def lanczos_power(multiply, start, power, limit=3000):
    """M^power·start, until successive iterates differ by under 1e-6; and the number of steps."""
    vectors = np.empty((limit + 1, len(start)))
    vectors[0] = start / linalg.norm(start)
    alphas, betas, old = np.zeros(limit), np.zeros(limit), np.zeros(limit)
    for j in range(limit):
        image = multiply(vectors[j])
        alphas[j] = vectors[j] @ image
        image -= alphas[j] * vectors[j] + (betas[j - 1] * vectors[j - 1] if j else 0)
        image -= vectors[: j + 1].T @ (vectors[: j + 1] @ image)
        ritz, rotation = linalg.eigh_tridiagonal(alphas[: j + 1], betas[:j])
        new = rotation @ (np.abs(ritz) ** power * rotation[0])
        if linalg.norm(new - old[: j + 1]) < 1e-6 * linalg.norm(new):
            break
        old[: j + 1], betas[j] = new, linalg.norm(image)
        vectors[j + 1] = image / betas[j]
    return linalg.norm(start) * (vectors[: j + 1].T @ new), j + 1


def method_two(forward, prior, noise_sd, lam):
    """The paper's Method 2, one draw at a time: returns a function from a generator to (draw, steps)."""
    white = sparse.csr_array(forward / noise_sd)
    transposed = sparse.csr_array(white.T)

    def multiply(x):
        x = prior.whiten_transposed(x)
        return prior.whiten(prior.multiply(lam**2 * x + transposed @ (white @ prior.multiply(x))))

    def draw(rng):
        result, steps = lanczos_power(multiply, rng.standard_normal(prior.cells), -0.5)
        return prior.multiply(prior.whiten_transposed(result)), steps

    return draw


class FramesPrior:
    """Frames of a `SquarePrior` with a Matérn 5/2 covariance in time, which the paper whitens exactly."""

    def __init__(self, size, frames):
        self.square, self.frames, self.cells = SquarePrior(size, 0.5, 0.25), frames, frames * size * size
        times = np.linspace(0, 1, frames)
        self.in_time = matern(np.abs(np.subtract.outer(times, times)) / 0.1, 2.5)
        self.factor = linalg.inv(linalg.cholesky(self.in_time, lower=True))

    def multiply(self, x):
        return self.square.multiply(self.in_time @ x.reshape(self.frames, -1))

    def whiten(self, x):
        return self.square.whiten(self.factor @ x.reshape(self.frames, -1))

    def whiten_transposed(self, x):
        return self.square.whiten(self.factor.T @ x.reshape(self.frames, -1))


def prior_lanczos(prior):
    def draw(rng):
        multiply = lambda x: prior.whiten(prior.multiply(prior.whiten(x)))  # noqa: E731
        result, steps = lanczos_power(multiply, rng.standard_normal(prior.cells), 0.5)
        return prior.whiten(result, -1), steps

    return draw


def plain_cg(forward, prior, prior_draw, noise_sd, lam):
    """Perturb and solve to the same tolerance, with no preconditioner. The prior draw comes free."""
    m = forward.shape[0]
    lift = lambda y: prior.multiply(forward.rmatvec(y)) / (noise_sd * lam**2)  # noqa: E731
    matrix = LinearOperator((m, m), lambda y: y + forward.matvec(lift(y)) / noise_sd, dtype=float)

    def draw(rng):
        steps, rhs = [], forward.matvec(prior_draw) / noise_sd + rng.standard_normal(m)
        return prior_draw - lift(cg(matrix, rhs, rtol=0, atol=0.01, callback=steps.append)[0]), len(steps)

    return draw


def dense_prior(size):
    axis = np.linspace(0, 1, size)
    sites = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    return np.exp(cdist(sites, sites) / -0.25)


def dense_cholesky(example, lam, draws):
    """Factorise the n × n posterior precision, on all threads."""
    white = example.forward / example.noise_sd
    precision = linalg.lapack.dpotri(linalg.cholesky(dense_prior(len(example.truth)) / lam**2))[0]
    upper = linalg.cholesky(precision + (white.T @ white).toarray(), overwrite_a=True, check_finite=False)
    mean = linalg.cho_solve((upper, False), white.T @ example.observed / example.noise_sd, check_finite=False)
    return mean + linalg.solve_triangular(upper, np.random.default_rng(0).standard_normal((len(mean), draws))).T


def large_cholesky(matrix, width=1500):
    """In place, by panels and on all threads. OpenBLAS's own threaded routine crashes at order 30,000."""
    for start in range(0, len(matrix), width):
        own, below = slice(start, start + width), slice(start + width, None)
        matrix[start:, own] -= (matrix[own, :start] @ matrix[start:, :start].T).T
        matrix[own, own] = lower = linalg.cholesky(matrix[own, own], lower=True, check_finite=False)
        matrix[below, own] = linalg.blas.dtrsm(1.0, lower, matrix[below, own], side=1, lower=True, trans_a=1)
