"""Domains, prior covariances and their square roots."""
