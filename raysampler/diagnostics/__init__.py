"""Convergence diagnostics, on plain arrays and block by block on stored draws."""
