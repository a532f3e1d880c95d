"""Statistics of stored draws through Dask, holding only a few blocks of parameters in memory."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from raysampler.diagnostics.convergence import Columns

THREADS = min(CPU_COUNT, 6)
BLOCK_BYTES = (512 << 20) // max(THREADS, 2)
"""The threads share one allowance. Blocks that cut a chunk each read all of it, so larger ones are faster."""


class Block:
    """Every draw of a box of one variable's parameters, not yet read.

    A block reads its own chunks. As tasks of one graph, the chunks that several blocks share would all stay in memory.
    """

    def __init__(self, variable: xr.DataArray, region: tuple[slice, ...]) -> None:
        self.name = str(variable.name)
        self.region = region
        self._source = variable.data

    def read(self) -> np.ndarray:
        part = self._source[:, :, *self.region]
        if not isinstance(part, da.Array):
            return np.asarray(part)
        draws = np.empty(part.shape, part.dtype)
        da.store(part, draws, lock=False, scheduler="synchronous")  # `compute` would hold the pieces and their union
        return draws

    def apply(self, statistics: Callable[[np.ndarray], Columns]) -> Columns:
        return statistics(self.read())


def by_draw(variable: xr.DataArray) -> xr.DataArray:
    return variable.transpose("chain", "draw", ...)


def parameter_count(variable: xr.DataArray) -> int:
    return int(np.prod([size for dim, size in variable.sizes.items() if dim not in ("chain", "draw")]))


def blocks_of(variable: xr.DataArray) -> Iterator[Block]:
    """Blocks that cover a variable. They follow its chunks, and cut those whose draws would not fit BLOCK_BYTES."""
    variable = by_draw(variable)
    chains, draws, *shape = variable.shape
    if not all(shape):
        return
    chunks = variable.chunks[2:] if variable.chunks else [(size,) for size in shape]
    room = max(1, BLOCK_BYTES // max(1, chains * draws * variable.dtype.itemsize))
    cuts: list[list[slice]] = []
    for sizes in reversed(chunks):
        width = min(max(sizes), room)
        room //= width
        spans = pairwise(np.cumsum([0, *sizes]).tolist())
        cuts.insert(0, [slice(at, min(at + width, end)) for start, end in spans for at in range(start, end, width)])
    for region in product(*cuts):
        yield Block(variable, region)


def apply_to_blocks(
    statistics: Callable[[np.ndarray], Columns], blocks: Sequence[Block], scheduler: Any = "threads"
) -> tuple[Columns, ...]:
    """`statistics` of each block's (chain, draw, ...) array."""
    tasks = [dask.delayed(block.apply, pure=False)(statistics) for block in blocks]
    return dask.compute(*tasks, scheduler=scheduler, num_workers=THREADS)


def apply_to_variables(
    statistics: Callable[[np.ndarray], Columns], variables: Sequence[xr.DataArray], scheduler: Any = "threads"
) -> dict[str, Columns]:
    """`statistics` of each variable by name, in arrays shaped like one draw."""
    shapes = {str(variable.name): by_draw(variable).shape[2:] for variable in variables}
    blocks = [block for variable in variables for block in blocks_of(variable)]
    results: dict[str, Columns] = {}
    for block, columns in zip(blocks, apply_to_blocks(statistics, blocks, scheduler), strict=True):
        if block.name not in results:
            results[block.name] = {key: np.empty(shapes[block.name], part.dtype) for key, part in columns.items()}
        for key, part in columns.items():
            results[block.name][key][block.region] = part
    return results
