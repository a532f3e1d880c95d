"""ArviZ 0.23 or 1.x, whichever this Python resolved to."""

import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

LEGACY = az.__version__.startswith("0.")
if LEGACY:
    az.Numba.disable_numba()  # its compiled MCSE fails on NumPy 2.4
