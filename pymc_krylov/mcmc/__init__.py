"""Exact MCMC around a Gaussian approximation, for any likelihood."""
