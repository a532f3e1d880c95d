"""Reversible jumps that add, drop or swap a feature."""
