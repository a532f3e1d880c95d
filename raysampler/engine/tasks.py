"""Independent tasks, such as folds and study cells, side by side over Ray."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeVar

from raysampler.engine.cluster import connect, restore_home
from raysampler.errors import InputError, SamplingError

ResultT = TypeVar("ResultT")

_TRIES = 3


@dataclass(frozen=True)
class FailedTask:
    """What a task raised, or a SamplingError if its process kept dying. As text, it is a sentence for the user."""

    error: Exception

    def __str__(self) -> str:
        ours = isinstance(self.error, InputError | SamplingError)
        return str(self.error) if ours else f"{type(self.error).__name__}: {self.error}"


def try_tasks(
    function: Callable[..., ResultT], arguments: Iterable[tuple[Any, ...]], ray: bool = True, address: str | None = None
) -> Generator[tuple[int, ResultT | FailedTask], None, None]:
    """Yield (position, `function(*arguments[position])`) as each finishes. One that fails does not stop the rest."""
    if ray:
        with connect(address):
            yield from _over_ray(function, enumerate(arguments))
        return
    for position, each in enumerate(arguments):
        outcome: ResultT | FailedTask
        try:
            outcome = function(*each)
        except Exception as error:
            outcome = FailedTask(error)
        yield position, outcome


def run_tasks(
    function: Callable[..., ResultT], arguments: Iterable[tuple[Any, ...]], ray: bool = True, address: str | None = None
) -> Iterator[tuple[int, ResultT]]:
    """As `try_tasks`, but the first failure is raised."""
    with closing(try_tasks(function, arguments, ray, address)) as outcomes:
        for position, outcome in outcomes:
            if isinstance(outcome, FailedTask):
                raise outcome.error
            yield position, outcome


def _over_ray(function: Callable[..., Any], waiting: Iterator[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    import ray
    from ray import cloudpickle

    task = ray.remote(num_cpus=1, max_retries=_TRIES - 1)(_call)
    running: dict[Any, int] = {}
    try:
        while True:
            # A few more than fit: enough for an autoscaler to see demand, without holding every task's data at once.
            while len(running) < 2 * ray.cluster_resources().get("CPU", 0) + 2 and (item := next(waiting, None)):
                running[task.remote(cloudpickle.dumps((function, item[1])))] = item[0]
            if not running:
                return
            for done in ray.wait(list(running), timeout=5)[0]:
                yield running.pop(done), _outcome(done)
    finally:
        if ray.is_initialized():  # it may outlive this call, and should not be left working for nobody
            for abandoned in running:
                ray.cancel(abandoned, force=True)


def _outcome(done: Any) -> Any:
    import ray

    try:
        return ray.get(done)
    except ray.exceptions.RayTaskError as error:
        return FailedTask(error.cause)
    except ray.exceptions.RayError as error:
        return FailedTask(
            SamplingError(
                f"A task's process or machine was lost each time it was tried ({type(error).__name__}). "
                "The usual cause is too little memory."
            )
        )


def _call(payload: bytes) -> Any:
    """Unpickling here gives writable arrays. Numba would compile again for the object store's read-only ones."""
    from ray import cloudpickle

    restore_home()
    function, arguments = cloudpickle.loads(payload)
    return function(*arguments)
