"""The design and the priors of the small case whose data are drawn from its own prior."""

from typing import Any

import numpy as np

from raysampler.contract.capabilities import Inputs
from raysampler.errors import InputError
from raysampler.models.areal.settings import PRESENCE
from raysampler.models.areal.simulation import RowKind


def calibration_keys(rng: np.random.Generator, inputs: Inputs, family: RowKind) -> dict[str, Any]:
    """A simulated data set's keys, with stated priors. There is no transform, since squares would lose their signs."""
    if inputs.settings.get("zeros") and inputs.settings.get("unit"):
        raise InputError("With zeros and unit together, presence has a weighted likelihood. Calibrate each alone.")
    priors = _field_priors(0.1 if family in ("poisson", "binomial") else 1.0)
    priors |= {PRESENCE + name: prior for name, prior in _field_priors(0.1).items()}
    priors |= {"sigma_delta": {"df": 6, "scale": [[3, 1], [1, 3]]}, "unit_beta": {"sd": 1.0}}
    priors |= {"sigma_unit": {"df": 6, "scale": {"r1": [[6, -2], [-2, 6]], "r2": 2}}}
    rows = inputs.tables["observations"]
    if family != "normal":  # from a few events a cell to a few hundred, or errors like the effects in size
        size = np.ceil(rng.lognormal(1.5, 1.5, len(rows)))
        rows[rows.columns[-1]] = 2 / np.sqrt(size) if family == "direct" else size
    if family == "binomial":
        rows[["y1", "y2"]] *= 0
    return inputs.settings | inputs.tables | {"priors": priors, "transform": "none"}


def _field_priors(scale: float) -> dict[str, Any]:
    return {
        "beta": {"sd": 2.0 * scale**0.5},
        "sigma_epsilon": {"df": 6, "scale": 0.6 * scale},
        "sigma_u": {"df": 6, "scale": 2 * scale},
        "tau2_eta": {"shape": 3, "scale": 2 * scale},
    }
