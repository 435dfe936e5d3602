"""Smooth functions through scattered values of a log likelihood, in coordinates where its posterior is nearly white."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from ..backend import Array


class Regression:
    """A concave quadratic in warped coordinates, plus a Gaussian process. `factor` turns white points into offsets."""

    def __init__(self, factor: Array) -> None:
        self.factor, self.inverse, size = factor, np.linalg.inv(factor), len(factor)
        _, widths, self._directions = np.linalg.svd(factor)
        self._widths, self._sds = widths / widths[0], np.linalg.norm(factor, axis=1)
        #: The logs of the process's length and variance, its `_metric`'s power, and the rates of the warps for each sd.
        self._settings = np.append([math.log(2 * size) / 2, 0.0, 0.25], np.zeros(size))

    def _metric(self, length: float, power: float) -> Array:
        """Many data make a posterior narrow in some directions, and the narrower it is, the nearer to Gaussian."""
        return self._directions.T * self._widths**power / length

    @staticmethod
    def _kernel(first: Array, second: Array, metric: Array) -> Array:
        return np.exp(-cdist(first @ metric, second @ metric, "sqeuclidean") / 2)

    def _warped(self, white: Array, rates: Array) -> Array:
        """Each hyperparameter x becomes (exp(rate·x) − 1)/rate, in which a likelihood that levels off is still quadratic."""
        offsets = white @ self.factor.T
        return (offsets * special.exprel(np.minimum(rates * offsets, 20))) @ self.inverse.T

    def _solve(self, settings: Array, points: Array, values: Array, noise: Array) -> tuple[float, Array, Any]:
        """Generalised least squares: −2 × the log likelihood, the quadratic's terms, and the factor of the covariance."""
        nodes, (length, variance) = self._warped(points, settings[3:] / self._sds), np.exp(settings[:2])
        rows, columns = np.triu_indices(nodes.shape[1])
        design = np.column_stack([np.ones(len(nodes)), nodes, nodes[:, rows] * nodes[:, columns], values])
        kernel = self._kernel(nodes, nodes, self._metric(length, settings[2]))
        lower = linalg.cholesky(variance * kernel + np.diag(noise + 1e-10 * variance), lower=True)
        # The last rows hold the terms near zero, which matters only where the points do not determine them.
        white = np.vstack([linalg.solve_triangular(lower, design, lower=True), 1e-3 * np.eye(design.shape[1])[:-1]])
        upper = np.linalg.qr(white, mode="r")
        score = upper[-1, -1] ** 2 + 2 * np.log(np.abs(np.append(np.diag(lower), np.diag(upper)[:-1]))).sum()
        return score, linalg.solve_triangular(upper[:-1, :-1], upper[:-1, -1]), (lower, True)

    def fit(self, points: Array, values: Array, noise: Array) -> None:
        """`noise` is the variance by which each value may be missed. The search for settings goes on from the last fit's."""
        size, given = points.shape[1], (points, values - values.max(), noise)
        best, moves = self._solve(self._settings, *given), np.diag([0.5, 2.0, 0.15, *[0.1] * size])
        moves[1, 0], lowest, highest = 0.25, [0.0, -12.0, 0.0, *[-0.8] * size], [3.5, 16.0, 0.6, *[0.8] * size]
        for move in [*moves[:2], *moves, *moves[:2], *moves / 2]:
            for sign in (1, -1):
                start = best
                while True:
                    trial = np.clip(self._settings + sign * move, lowest, highest)
                    if not (found := self._solve(trial, *given))[0] < best[0] - 0.1:
                        break
                    best, self._settings = found, trial
                if best is not start:
                    break
        (_, terms, factor), bend = best, np.zeros((size, size))
        bend[np.triu_indices(size)] = terms[1 + size :] / 2
        bends, vectors = np.linalg.eigh(bend + bend.T)
        self._level, self._slope = terms[0] + values.max(), terms[1 : 1 + size]
        self._bend, self._rates = vectors * np.minimum(bends, 0) @ vectors.T, self._settings[3:] / self._sds
        nodes, (length, variance) = self._warped(points, self._rates), np.exp(self._settings[:2])
        self._stretch = self._metric(length, self._settings[2])
        self._nodes = nodes @ self._stretch
        self._weights = variance * linalg.cho_solve(factor, values - self._quadratic(nodes))

    def _quadratic(self, points: Array) -> Array:
        return self._level + points @ self._slope + ((points @ self._bend) * points).sum(axis=-1)

    def __call__(self, white: Array) -> float:
        point = self._warped(white, self._rates)
        gaps = self._nodes - point @ self._stretch
        return float(self._quadratic(point) + np.exp(-np.einsum("ni,ni->n", gaps, gaps) / 2) @ self._weights)

    def through_few(self, nodes: Array, values: Array) -> Callable[[Array], Array]:
        """For fewer values than a quadratic has terms: a plane, a quadratic and a remainder, each of its likeliest size."""
        level, noise = values.mean(), 1e-4 * np.eye(len(nodes))

        def kernel(first: Array, bend: float, variance: float, length: float, power: float) -> Array:
            products, remainder = first @ nodes.T, self._kernel(first, nodes, self._metric(length, power))
            return 1e4 * (1 + products) + bend * products**2 + variance * remainder

        def score(settings: tuple[float, ...]) -> float:
            matrix = kernel(nodes, *settings) + noise
            return np.linalg.slogdet(matrix)[1] + (values - level) @ np.linalg.solve(matrix, values - level)

        choices = np.geomspace(1e-8, 1, 5), np.geomspace(1e-4, 1e4, 9), (3.0, 5.0, 8.0), (0.0, 0.25, 0.5)
        settings = min(product(*choices), key=score)
        weights = np.linalg.solve(kernel(nodes, *settings) + noise, values - level)
        return lambda points: level + kernel(points, *settings) @ weights
