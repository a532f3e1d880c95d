"""A sweep's cost with a second thread, and at ten times the size, for each model.

usage: python benchmarks/scaling.py [KIND ...]
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits

from raysampler import Sweep
from raysampler.models.registry import KINDS, model_class

# The usual size, and the sizes that grow tenfold.
SIZES = {
    "areal": ({"areas": 1000, "steps": 10, "outcomes": 2, "regions": 10, "units": 40_000}, ["areas", "units"]),
    "barcast": ({"sites": 60, "proxies": 60, "years": 200}, ["years"]),
    "polls": ({"units": 51, "days": 150, "polls": 1000, "pollsters": 30}, ["polls"]),
    "rollcall": ({"seats": 435, "rollcalls": 600, "years": 2, "features": 3}, ["years"]),
}


def measure(kind: str, factor: int) -> tuple[list[float], float]:
    """Seconds a sweep on one and two threads, taken in turns, and the process's peak memory in MB."""
    usual, growing = SIZES[kind]
    cls = model_class(kind)
    sizes = {**cls.sizes, **usual, **{name: factor * usual[name] for name in growing}}
    model = cls.from_inputs(cls.simulate(np.random.default_rng(0), **sizes).inputs)
    times: dict[int, list[float]] = {1: [], 2: []}
    with threadpool_limits(1):
        state, index = model.start(Sweep(0, 0, 0, 20)), 0
        while index < 60 or sum(times[1]) < 10:
            threads = 1 + index // 10 % 2
            index += 1
            began = time.perf_counter()
            model.sweep(state, Sweep(0, 0, index, 20, threads))
            if index > 20:
                times[threads].append(time.perf_counter() - began)
    return [float(np.mean(each)) for each in times.values()], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


if __name__ == "__main__":
    for kind in sys.argv[1:] or KINDS:
        with ProcessPoolExecutor(1, mp_context=get_context("spawn"), max_tasks_per_child=1) as pool:
            ((usual, _), memory), ((one, two), more) = pool.map(measure, [kind] * 2, [1, 10])
        print(
            f"{kind}: {1000 * usual:.1f} ms a sweep; at 10 times the {SIZES[kind][1][0]}, {one / usual:.1f} times that "
            f"and {more / memory:.1f} times the memory ({more:.0f} MB); 2 threads there: {one / two:.2f} times as fast",
            flush=True,
        )
