"""What can be told about the draws of a store that has no ledgers, as releases before 0.3.0 wrote them."""

import numpy as np

from raysampler.diagnostics.moments import Moments
from raysampler.store.chunks import Chunk, Grid


def plausible_draws(grid: Grid, chunk: Chunk, data: bytes | None, draws: int) -> np.ndarray | None:
    """The chunk's share of a chain's first `draws`. None if it is torn, or stale: no posterior draw is NaN."""
    values = grid.decode(data, chunk.block)
    if values is None:
        return None
    values = values[: grid.filled(chunk.row, draws)]
    stale = grid.path.startswith("posterior/") and grid.dtype.kind == "f" and np.isnan(values[-1:]).any()
    return None if stale else values


def moments_match(moments: Moments, totals: np.ndarray) -> bool:
    """Whether each sum that a checkpoint's moments follow is among the `totals` of the chain's stored parameters."""
    if not moments.draws:
        return True
    offsets, squares = moments.sums.sum(axis=0)
    followed = moments.origin * moments.draws + offsets
    slack = 1e-9 * (np.abs(moments.origin) * moments.draws + np.sqrt(squares * moments.draws))
    ordered = np.sort(totals)
    return bool(
        (np.searchsorted(ordered, followed + slack, "right") > np.searchsorted(ordered, followed - slack)).all()
    )
