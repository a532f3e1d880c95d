"""How Metropolis proposals learn. Call these in the warm-up only, and keep what they tune in the state."""

import math

import numpy as np
from numba.extending import register_jitable

_STEP_ACCEPTANCE = 0.3
_SHAPE_ACCEPTANCE = 0.35


@register_jitable(_nrt=False, error_model="numpy")
def tuned_step(step: float, accepted: bool, inertia: float, least: float, most: float) -> float:
    """A step's size after one proposal: its log moves by (accepted - 0.3) / inertia. For Python and for kernels."""
    return min(max(step * math.exp((accepted - _STEP_ACCEPTANCE) / inertia), least), most)


def tune_shape(root: np.ndarray, direction: np.ndarray, chance: float, index: int) -> None:
    """Stretch `root` (n, n) along the proposal `root @ direction`, which had this `chance` in sweep `index`.

    This is Vihola's (2012) robust adaptive Metropolis, aiming at an acceptance rate of 0.35.
    """
    stretch = math.sqrt(1 + index**-0.5 * (chance - _SHAPE_ACCEPTANCE)) - 1
    root += stretch * np.outer(root @ direction, direction) / (direction @ direction)
