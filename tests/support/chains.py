"""Compares a run's draws with another's, or with a bare loop's."""

import numpy as np

from raysampler.testing import bare_draws

__all__ = ["assert_same_draws", "bare_draws"]


def assert_same_draws(run, expected):
    """`expected` is another run, or arrays from `bare_draws`."""
    posterior = run["posterior"]
    expected = expected["posterior"].data_vars if hasattr(expected, "children") else expected
    assert posterior.data_vars
    for name, values in posterior.data_vars.items():
        np.testing.assert_array_equal(values, np.asarray(expected[name], values.dtype), err_msg=name, strict=True)
