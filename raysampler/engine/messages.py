"""What passes between the coordinator and the workers that run its chains. Draws and states do not."""

from dataclasses import dataclass, field

import numpy as np

from raysampler.contract.steps import StepTotals
from raysampler.store.chunks import Grid


@dataclass(frozen=True)
class Destination:
    """The run that workers write to."""

    url: str
    run_id: str
    grids: dict[str, Grid]


@dataclass(frozen=True)
class Orders:
    """Every chain goes on to `sweeps`, and once it has `stored` draws it puts them all into chunks.

    While there is a `queue` of chains for the workers, each chain gives its worker up after a while.
    """

    sweeps: int = 0
    stored: int = 0
    queue: bool = False


@dataclass(frozen=True)
class Turn:
    """A chain for a worker to hold. The coordinator knows of `saved` draws, and that `stored` are in chunks.

    An `unclean` chain may have had a writer that was never seen to stop. A `stopped` one takes no more sweeps.
    """

    chain: int
    saved: int
    stored: int
    unclean: bool
    stopped: bool


@dataclass(frozen=True)
class Receipt:
    """A chain is safe up to `sweeps`. `digests` are its moments at the checks that it has newly passed."""

    chain: int
    sweeps: int
    stored: int
    cpu_seconds: float
    steps: dict[str, StepTotals]
    digests: dict[int, np.ndarray]


@dataclass(frozen=True)
class Release:
    """The end of a turn. The worker will write no more of this chain."""

    chain: int


@dataclass(frozen=True)
class Failure:
    """The bad end of a turn. `sweep` is known only if the model itself raised, and `error` only if the store did."""

    chain: int
    cause: str
    sweep: int | None = None
    error: Exception | None = field(default=None, compare=False)


News = Receipt | Release | Failure
