"""Krylov processes and preconditioners; they see only products."""
