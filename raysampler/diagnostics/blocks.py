"""Statistics of stored draws through Dask, holding only a few blocks of parameters in memory."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, product
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from raysampler.diagnostics.convergence import Columns

THREADS = min(CPU_COUNT, 6)
BUDGET_BYTES = 512 << 20
BLOCK_BYTES = BUDGET_BYTES // max(THREADS, 2)
"""The threads share one allowance. Blocks that cut a chunk each read all of it, so larger ones are faster."""
_SCRATCH_BYTES = 16
"""What the statistics of a parameter need for each of its draws, beside the draw: a float64 copy and a sorted one."""


class Block:
    """Every draw of a box of one variable's parameters, not yet read.

    A block reads its own chunks. As tasks of one graph, the chunks that several blocks share would all stay in memory.
    """

    def __init__(self, variable: xr.DataArray, region: tuple[slice, ...]) -> None:
        self.name = str(variable.name)
        self.region = self._within = region
        self.lazy = variable.chunks is not None
        self._source = variable.data

    def __getstate__(self) -> dict[str, Any]:
        """Only the block's own part of the variable's graph travels to a worker."""
        part = self._part()
        if isinstance(part, da.Array):
            graph = part.__dask_optimize__(part.__dask_graph__(), part.__dask_keys__())
            part = da.Array(dict(graph), part.name, part.chunks, meta=part._meta)
        return vars(self) | {"_source": part, "_within": ()}

    def working_bytes(self) -> int:
        """The memory that the statistics of a single parameter take."""
        return int(np.prod(self._source.shape[:2])) * (self._source.dtype.itemsize + _SCRATCH_BYTES)

    def read(self, readers: int = 1) -> np.ndarray:
        """The draws, fetched by so many threads."""
        part = self._part()
        if not isinstance(part, da.Array):
            return np.asarray(part)
        draws: Any = _Target(np.empty(part.shape, part.dtype))
        # `compute` would hold the pieces and their union.
        if readers == 1:
            da.store(part, draws, lock=False, scheduler="synchronous")
        else:
            with ThreadPoolExecutor(readers) as pool:
                da.store(part, draws, lock=False, scheduler="threads", pool=pool)
        return draws.release()

    def apply(self, statistics: Callable[[np.ndarray], Columns], readers: int = 1) -> Columns:
        return statistics(self.read(readers))

    def _part(self) -> Any:
        return self._source[:, :, *self._within]


class _Target:
    """Hides an array from Dask, which would hash it for a name and might keep it alive in a finished graph."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self._token = uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._array[index] = values

    def release(self) -> np.ndarray:
        return vars(self).pop("_array")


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
    chunks = variable.chunks[2:] if variable.chunks else [(length,) for length in shape]
    size = max(1, chains * draws)
    room = max(1, (BLOCK_BYTES - size * (8 + _SCRATCH_BYTES)) // (size * variable.dtype.itemsize))
    cuts: list[list[slice]] = []
    for sizes in reversed(chunks):
        width = min(max(sizes), room)
        room //= width
        spans = pairwise(np.cumsum([0, *sizes]).tolist())
        cuts.insert(0, [slice(at, min(at + width, end)) for start, end in spans for at in range(start, end, width)])
    for region in product(*cuts):
        yield Block(variable, region)


def apply_to_blocks(
    statistics: Callable[[np.ndarray], Columns], blocks: Sequence[Block], scheduler: Any = None
) -> tuple[Columns, ...]:
    """`statistics` of each block's (chain, draw, ...) array. Very long chains get fewer threads, to save memory."""
    scheduler = chosen_scheduler(scheduler)
    if hasattr(scheduler, "readers") and not any(block.lazy for block in blocks):
        scheduler = "threads"  # draws that are already here are not sent to a cluster
    readers = getattr(scheduler, "readers", 1)
    tasks = [dask.delayed(block.apply, pure=False)(statistics, readers) for block in blocks]
    threads = BUDGET_BYTES // max([1, *(block.working_bytes() for block in blocks)])
    return dask.compute(*tasks, scheduler=scheduler, num_workers=min(max(threads, 1), THREADS), whole_blocks=True)


def chosen_scheduler(scheduler: Any) -> Any:
    """The given Dask scheduler, or else that of the enclosing `reductions`, or else threads.

    One of this package's has a `width`, the tasks that it runs at once, and a number of `readers` for each block.
    """
    configured = dask.config.get("scheduler", None)
    return scheduler or (configured if hasattr(configured, "readers") else "threads")


def apply_to_variables(
    statistics: Callable[[np.ndarray], Columns], variables: Sequence[xr.DataArray], scheduler: Any = None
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
