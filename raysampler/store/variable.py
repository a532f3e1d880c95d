"""A stored quantity."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Variable:
    """A stored quantity. `dims` leaves out chain and draw.

    Only `identified` variables of the posterior group decide convergence. An `optional` one is stored on request.
    """

    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    identified: bool = True
    optional: bool = False
    group: Literal["posterior", "sample_stats", "log_likelihood"] = "posterior"
