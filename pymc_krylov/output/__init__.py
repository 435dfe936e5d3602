"""Diagnostics and results as ArviZ data."""
