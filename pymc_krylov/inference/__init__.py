"""Posteriors, samplers and diagnostics, on plain arrays."""
