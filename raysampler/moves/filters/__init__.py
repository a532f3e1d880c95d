"""Kalman filters and smoothers. Each exploits a different structure, and would be slower if it served another's."""
