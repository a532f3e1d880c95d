"""Grids of fits, validations or calibrations, run side by side and resumable."""
