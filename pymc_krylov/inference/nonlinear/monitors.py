"""Checks on weights and chains."""

import numpy as np
from scipy import fft, stats

from ..._checks import Array


def effective_size(series: Array) -> float:
    """The smallest effective sample size among the columns of one chain, by Geyer's initial positive sequence."""
    centred = series - series.mean(axis=0)
    sums = fft.irfft(np.abs(fft.rfft(centred, 2 * len(series), axis=0)) ** 2, axis=0)[: len(series) // 2 * 2]
    if not sums[0].all():
        return 0.0
    pairs = (sums[::2] + sums[1::2]) / sums[0]
    return float(len(series) / max(2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0).max() - 1, 1.0))


def pareto_k(log_weights: Array) -> float:
    """The shape of the weights' tail. Above 0.7, importance sampling and the independence sampler are unreliable."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    tail = finite[-int(min(len(finite) / 5, 3 * np.sqrt(len(finite)))) - 1 :]
    if len(finite) < 25 or np.ptp(tail) > 300:
        return np.inf
    excess = np.expm1(tail[1:] - tail[0])
    return float(stats.genpareto.fit(excess / np.median(excess), 0.3, floc=0)[0]) if np.median(excess) > 1e-6 else 0.0
