"""Shares the blocks of one step among a chain's threads.

Waking a sleeping thread can take longer than a step's work. So each side first watches a counter for a few
milliseconds, yielding its core to anyone who wants it. The counters are only hints: futures carry the work.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np
from numba import types

from raysampler.numerics.jit import lean

_POSTED, _DONE = 0, 16  # on separate cache lines
_LOOKS = 20_000
_CAN_YIELD = hasattr(os, "sched_yield")
_yield_core = types.ExternalFunction("sched_yield", types.int32())


def share(kernel: Callable[..., object], blocks: range, threads: int, arguments: Sequence[Any]) -> None:
    """Run `kernel(first, stop, *arguments)` over `blocks`. The kernel should release the GIL."""
    parts = min(threads, len(blocks))
    if parts <= 1:
        kernel(blocks.start, blocks.stop, *arguments)
        return
    edges = [blocks.start + len(blocks) * part // parts for part in range(parts + 1)]
    helpers = [_helper(os.getpid(), part) for part in range(1, parts)]
    others = [helper.start(kernel, edges[i], edges[i + 1], *arguments) for i, helper in enumerate(helpers, 1)]
    try:
        kernel(edges[0], edges[1], *arguments)
        for helper in helpers:
            helper.watch()
    finally:
        wait(others)
    for other in others:
        other.result()


class _Helper:
    def __init__(self) -> None:
        self.thread = ThreadPoolExecutor(1, thread_name_prefix="raysampler-blocks")
        self.counts = np.zeros(_DONE + 1, np.int64)

    def start(self, kernel: Callable[..., object], *arguments: Any) -> Future[object]:
        job, number = self.thread.submit(kernel, *arguments), int(self.counts[_POSTED]) + 1
        if _CAN_YIELD:
            self.thread.submit(_linger, self.counts, number)
        self.counts[_POSTED] = number
        return job

    def watch(self) -> None:
        if _CAN_YIELD:
            _watch(self.counts, _DONE, int(self.counts[_POSTED]))


@cache
def _helper(process: int, number: int) -> _Helper:
    """Keyed by process too, since a forked child inherits no threads."""
    return _Helper()


@lean
def _watch(counts: np.ndarray, which: int, number: int) -> None:
    for _ in range(_LOOKS):
        if counts[which] >= number:
            return
        _yield_core()


@lean
def _linger(counts: np.ndarray, number: int) -> None:
    """Report job `number` done only here, where the GIL is free for the caller to take, and watch for the next."""
    counts[_DONE] = number
    _watch(counts, _POSTED, number + 1)
