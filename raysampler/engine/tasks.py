"""Independent tasks, such as folds and study cells, side by side over Ray."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from raysampler.engine.cluster import connect, restore_home

ResultT = TypeVar("ResultT")


def run_tasks(
    function: Callable[..., ResultT], arguments: Iterable[tuple[Any, ...]], ray: bool = True, address: str | None = None
) -> Iterator[tuple[int, ResultT]]:
    """Yield (position, `function(*arguments[position])`) as each finishes. Ray retries a task whose process dies."""
    if not ray:
        yield from ((position, function(*each)) for position, each in enumerate(arguments))
        return
    with connect(address):
        yield from _over_ray(function, enumerate(arguments))


def _over_ray(function: Callable[..., Any], waiting: Iterator[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    import ray
    from ray import cloudpickle

    task = ray.remote(num_cpus=1)(_call)
    running: dict[Any, int] = {}
    while True:
        # A few more than fit: enough for an autoscaler to see demand, without holding every task's data at once.
        while len(running) < 2 * ray.cluster_resources().get("CPU", 0) + 2 and (item := next(waiting, None)):
            running[task.remote(cloudpickle.dumps((function, item[1])))] = item[0]
        if not running:
            return
        for done in ray.wait(list(running), timeout=5)[0]:
            try:
                yield running.pop(done), ray.get(done)
            except ray.exceptions.RayTaskError as error:
                raise error.cause from None


def _call(payload: bytes) -> Any:
    """Unpickling here gives writable arrays. Numba would compile again for the object store's read-only ones."""
    from ray import cloudpickle

    restore_home()
    function, arguments = cloudpickle.loads(payload)
    return function(*arguments)
