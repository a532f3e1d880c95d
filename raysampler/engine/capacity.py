"""The memory and disk that a run needs, and whether this machine has them."""

import shutil

import psutil

from raysampler.engine.chain import BATCH_BYTES, Job
from raysampler.errors import InputError
from raysampler.readers.limits import free_memory
from raysampler.store.objects import Folder, Objects

PROCESS_BYTES = 300 * 10**6
"""Python, the libraries and the compiled kernels."""


def chain_bytes(job: Job) -> int:
    """One chain's process, with the draws that it is making, those being written, and those in its journal."""
    layout, draw = job.layout, job.layout.draw_bytes()
    unfinished = sum(layout.chunk_draws(name) * layout.bytes_of(name) for name in layout.variables)
    held = min(3 * max(BATCH_BYTES, draw) + 2 * unfinished, 2 * draw * job.sampling.draws)
    return PROCESS_BYTES + getattr(job.model, "working_bytes", int)() + held


def store_bytes(job: Job, done: int = 0) -> int:
    """The draws after the first `done`, before compression."""
    return job.layout.draw_bytes() * job.sampling.chains * (job.sampling.draws - done)


def machine_bytes() -> int:
    """The memory within reach here, counting what this process already holds."""
    return free_memory() + psutil.Process().memory_info().rss


def check_memory(job: Job) -> None:
    if chain_bytes(job) > machine_bytes():
        raise InputError(
            f"One chain needs about {size(chain_bytes(job))} of memory; this machine allows {size(machine_bytes())}. "
            f"{_largest(job)} Check the data's span, or use a cluster with larger nodes (--address)."
        )


def check_disk(job: Job, objects: Objects, done: int = 0) -> None:
    """Refuse a run that cannot fit. One with `until` may stop long before its ceiling, so it needs less."""
    if isinstance(objects, Folder):
        free = shutil.disk_usage(next(path for path in (objects.root, *objects.root.parents) if path.exists())).free
        needed = store_bytes(job, done)
        if job.sampling.until:
            needed = min(needed, int(job.layout.draw_bytes() * job.sampling.until.ess))
        if needed > free:
            raise InputError(
                f"The draws need about {size(needed)}, and the disk of {objects.name} has {size(free)} free. "
                f"{_largest(job)} Lower sampling.draws, keep fewer variables (sampling.keep), or use another disk."
            )


def size(count: float) -> str:
    power = min(max((len(str(int(count))) - 1) // 3, 1), 4)
    return f"{count / 1000**power:,.1f} {' kMGT'[power]}B"


def _largest(job: Job) -> str:
    layout = job.layout
    name = max(layout.variables, key=lambda name: layout.bytes_of(name))
    sizes = " x ".join(f"{n:,} {dim}" for n, dim in zip(layout.shape(name), layout.variables[name].dims, strict=True))
    return f"The largest variable is {name} ({sizes or 'one number'})."
