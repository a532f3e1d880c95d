"""Shares the blocks of one step among a chain's threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any


def share(kernel: Callable[..., object], blocks: int, threads: int, arguments: tuple[Any, ...]) -> None:
    """Run `kernel(first, stop, *arguments)` over `range(blocks)`. The kernel should release the GIL."""
    parts = min(threads, blocks)
    if parts <= 1:
        kernel(0, blocks, *arguments)
        return
    edges = [blocks * part // parts for part in range(parts + 1)]
    others = [_pool(threads - 1).submit(kernel, edges[i], edges[i + 1], *arguments) for i in range(1, parts)]
    try:
        kernel(0, edges[1], *arguments)
    finally:
        wait(others)
    for other in others:
        other.result()


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, thread_name_prefix="raysampler-blocks")
