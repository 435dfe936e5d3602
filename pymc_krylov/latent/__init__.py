"""Gaussian unknowns under any likelihood, by way of Gaussian pseudo-data: the Laplace fit, and an exact chain."""
