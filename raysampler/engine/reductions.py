"""Where reductions of stored draws run: on the nodes of a Ray cluster that can read the store, or on local threads."""

import logging
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import dask
import dask.threaded
import xarray as xr
from dask.core import flatten

from raysampler.diagnostics.blocks import THREADS
from raysampler.engine import pieces
from raysampler.engine.cluster import connect, restore_home
from raysampler.errors import InputError
from raysampler.store import reading
from raysampler.store.objects import Location

Notice = Callable[[str], None]
Identity = tuple[str, int]
"""A run's id, and its draws: an older copy of a store is not the store."""
Slot = tuple[str, int]
"""A node's id, and the number of a reader on it."""

_BUCKET_READERS = 16
_TASK_BYTES = 2**30
_PROBE_SECONDS = 90

_active: ContextVar["Scheduler | None"] = ContextVar("reductions", default=None)
_reached: set[tuple[str, Identity]] = set()


@contextmanager
def reductions(
    run: xr.DataTree | Location, address: str | None = None, notice: Notice | None = None
) -> Iterator["Scheduler"]:
    """Within the block, Dask computes on the cluster at `address` or on a running Ray, and otherwise on threads.

    This sets Dask's scheduler for the whole process. On a background thread, pass a `Scheduler` by hand instead.
    `notice` is told when a cluster cannot be used; by default that is logged.
    """
    run, outer = reading.as_run(run), _active.get()
    if outer and not address and run.attrs.get("store", outer.store) == outer.store:
        yield outer
        return
    with connect(address) if address else nullcontext():
        scheduler = Scheduler(run, notice)
        if address and not scheduler.store:
            scheduler.stay_local("These draws are not a stored run's own")
        token = _active.set(scheduler)
        try:
            with dask.config.set(scheduler=scheduler):
                yield scheduler
        except FileNotFoundError as error:
            if not scheduler.failed_with(error):
                raise
            raise InputError(f"{error} Copy it again.") from None
        finally:
            _active.reset(token)
            scheduler.release()


class Scheduler:
    """A Dask scheduler for one run's arrays. It sends a few large pieces of each graph to the nodes of a running Ray.

    Its readers reserve no CPU, so they start even while chains hold them all. A node runs at most one for each of its
    CPUs and each GiB of its memory, or half as many `beside_chains`. `nodes` limits them to those Ray node ids.
    They end with the scheduler.
    """

    def __init__(
        self,
        run: xr.DataTree | Location,
        notice: Notice | None = None,
        *,
        beside_chains: bool = False,
        nodes: Collection[str] | None = None,
        ray: bool = True,
    ) -> None:
        run = reading.as_run(run)
        attrs = run.attrs
        self.store: str = attrs.get("store", "")
        self.readers = _BUCKET_READERS if "://" in self.store else 1
        posterior = run["posterior"].sizes if "posterior" in run.children else {}
        self._identity: Identity = attrs.get("run_id", ""), posterior.get("draw", 0)
        self._notice = notice or logging.getLogger("raysampler").warning
        self._beside_chains, self._nodes = beside_chains, nodes
        self._local = not (ray and self.store and _drives_ray())
        self._reaches: dict[str, bool] = {}
        self._actors: dict[Slot, Any] = {}
        self._cancelled = threading.Event()
        self._error: BaseException | None = None

    @property
    def width(self) -> int:
        """How many tasks run at once."""
        return len(self._slots()) or THREADS

    def cancel(self) -> None:
        """From another thread, make the computation raise CancelledError: at once on Ray, else at its next graph."""
        self._cancelled.set()

    def release(self) -> None:
        """Let the readers' processes end."""
        self._actors.clear()

    def stay_local(self, reason: str) -> None:
        self._local = True
        self._notice(f"{reason}, so this machine reads the draws itself.")

    def failed_with(self, error: BaseException) -> bool:
        return error is self._error

    def __call__(
        self, graph: Any, keys: Any, num_workers: int | None = None, whole_blocks: bool = False, **_: Any
    ) -> Any:
        """Compute `keys`. With `whole_blocks`, each task fills a share of memory, and reads concurrently by itself."""
        self._check()
        graph = dict(graph if isinstance(graph, Mapping) else graph.__dask_graph__())
        try:
            if slots := self._slots():
                threads = 1 if whole_blocks else self.readers
                graph = self._reduce(graph, list(flatten([keys])), slots, threads)
            return dask.threaded.get(graph, keys, num_workers=num_workers or max(self.readers, THREADS))
        except FileNotFoundError as error:
            self._error = error
            raise

    def _reduce(self, graph: pieces.Graph, keys: list[Any], slots: list[Slot], threads: int) -> pieces.Graph:
        """The graph with results from the cluster in place of the work that gave them."""
        import ray
        from ray import cloudpickle

        waiting = pieces.cut(graph, keys, 2 * len(slots))[::-1]
        running: dict[Any, Slot] = {}
        results: dict[Any, Any] = {}
        try:
            while waiting or running:
                while waiting and slots:
                    slot, payload = slots.pop(0), cloudpickle.dumps(waiting.pop())
                    running[self._submit(slot, _compute, payload, threads)] = slot
                self._check()
                for done in ray.wait(list(running), timeout=0.2)[0]:
                    slots.append(running.pop(done))
                    outcome = cloudpickle.loads(ray.get(done))
                    if isinstance(outcome, Exception):
                        raise outcome
                    results |= outcome
        except ray.exceptions.RayError as error:
            cause = getattr(error, "cause", None) or error
            self.stay_local(f"The cluster could not finish a reduction ({type(cause).__name__})")
        finally:
            for slot in running.values():
                if busy := self._actors.pop(slot, None):
                    ray.kill(busy)
        return pieces.with_results(graph, keys, results)

    def _slots(self) -> list[Slot]:
        """One for each task that may run at once, with the nodes interleaved. Empty for local threads."""
        if self._local:
            return []
        import ray

        nodes = {
            node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")
        }
        nodes = {node: nodes[node] for node in self._nodes or () if node in nodes} or nodes
        self._probe([node for node in nodes if node not in self._reaches])
        counts = {
            node: max(1, int(min(has["CPU"], has.get("memory", 0) / _TASK_BYTES)) // (1 + self._beside_chains))
            for node, has in nodes.items()
            if self._reaches[node]
        }
        if not counts:
            self.stay_local(f"No worker can read {self.store}" if nodes else "The cluster has no worker at present")
            return []
        return [(node, turn) for turn in range(max(counts.values())) for node, count in counts.items() if turn < count]

    def _probe(self, nodes: list[str]) -> None:
        import ray

        asked = {self._submit((node, 0), _can_read): node for node in nodes}
        self._reaches |= dict.fromkeys(nodes, False)
        for _ in range(5 * _PROBE_SECONDS):
            if not asked:
                break
            self._check()
            for done in ray.wait(list(asked), num_returns=len(asked), timeout=0.2)[0]:
                node = asked.pop(done)
                try:
                    self._reaches[node] = ray.get(done)
                except ray.exceptions.RayError:
                    continue
        self._actors = {slot: actor for slot, actor in self._actors.items() if self._reaches[slot[0]]}

    def _submit(self, slot: Slot, function: Callable[..., Any], *arguments: Any) -> Any:
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        if slot not in self._actors:
            place = NodeAffinitySchedulingStrategy(slot[0], soft=True)  # so a lost node's reader starts on another
            options: dict[str, Any] = {"num_cpus": 0, "max_restarts": 3, "max_task_retries": 3}
            self._actors[slot] = ray.remote(scheduling_strategy=place, **options)(_Reader).remote()
        return self._actors[slot].call.remote(function, self.store, self._identity, *arguments)

    def _check(self) -> None:
        if self._cancelled.is_set():
            raise CancelledError


def _drives_ray() -> bool:
    """A Ray task, such as a fold, keeps its reductions to itself."""
    ray = sys.modules.get("ray")
    return bool(ray and ray.is_initialized() and ray.get_runtime_context().worker.mode != ray.WORKER_MODE)


class _Reader:
    """An actor, since Ray ends the idle processes of tasks on a busy node, and a new one takes seconds to import."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)


def _can_read(store: str, identity: Identity) -> bool:
    restore_home()
    if (store, identity) not in _reached and reading.reachable(store, *identity):
        _reached.add((store, identity))
    return (store, identity) in _reached


def _compute(store: str, identity: Identity, payload: bytes, threads: int) -> bytes:
    """A piece's results by key, or the error that names a damaged store. Pickled, so that arrays arrive writable."""
    from ray import cloudpickle

    if not _can_read(store, identity):
        raise ConnectionError(f"This node cannot read {store}.")
    try:
        graph, keys = cloudpickle.loads(payload)
        return cloudpickle.dumps(dict(zip(keys, dask.threaded.get(graph, keys, num_workers=threads), strict=True)))
    except (InputError, FileNotFoundError) as error:
        return cloudpickle.dumps(error)
