"""Somewhere for a run's chains to go: this process, a private Ray or a cluster."""

import json
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from raysampler.diagnostics.verdict import Verdict
from raysampler.engine import capacity
from raysampler.engine.chain import Chain, Job, ModelError
from raysampler.engine.checks import Examiner
from raysampler.engine.cluster import available_cores, connect, restore_home
from raysampler.engine.coordinator import Coordinator
from raysampler.engine.display import Display
from raysampler.engine.environment import differences, environment
from raysampler.engine.messages import Destination
from raysampler.engine.pool import InProcess, Pool
from raysampler.engine.publisher import Publisher
from raysampler.engine.sampling import Execution, Until
from raysampler.errors import InputError
from raysampler.store.catalogue import Catalogue
from raysampler.store.inspection import ChainRecord
from raysampler.store.locks import Lease


@dataclass(frozen=True)
class Machines:
    """`packed` is the job for Ray's workers. A `private` Ray, like no Ray at all, has this machine's cores alone."""

    job: Job
    execution: Execution
    packed: bytes = b""
    private: bool = True

    def rehearse(self, store: str) -> None:
        """Refuse a model that cannot reach a worker, or cannot make one draw there."""
        if reason := self._rehearse_on_ray() if self.execution.ray else _first_draw(self.job):
            raise InputError(f"The new model cannot run, so the run in {store} was left as it is: {reason}.")

    def _rehearse_on_ray(self) -> str | None:
        import ray

        task = ray.remote(num_cpus=1, max_retries=1)(_first_draw_of).remote(self.packed)
        try:
            return ray.get(task, timeout=self.execution.patience)
        except ray.exceptions.GetTimeoutError:
            ray.cancel(task, force=True)
            return f"no worker made a draw of it in {self.execution.patience:.0f} s. Add a node, or raise --patience"
        except ray.exceptions.RayError as error:
            return repr(getattr(error, "cause", error))

    def run(
        self, lease: Lease, catalogue: Catalogue, records: Sequence[ChainRecord], display: Display, doubt: str | None
    ) -> Verdict:
        job, objects = self.job, lease.objects
        targets = Until.model_validate_json(catalogue.attrs["targets"])
        examiner = Examiner(job, objects, targets, shares_cores=self.private)
        coordinator = Coordinator(examiner, Publisher(objects, catalogue), display, records)
        examiner.notice = coordinator.notice
        if changed := differences(json.loads(catalogue.attrs["environment"]), environment()):
            coordinator.notice(f"The run continues with {changed}. Its draws are valid, but may differ from a rerun's.")
        if doubt:
            coordinator.notice(doubt)
        destination = Destination(objects.url, catalogue.run_id, catalogue.grids)
        pool: Pool
        if self.execution.ray:
            from raysampler.engine.actors import ActorPool, Fleet

            room = available_cores() // self.execution.threads if self.private else job.sampling.chains
            fleet = Fleet(self.packed, self.execution, capacity.chain_bytes(job), min(room, job.sampling.chains))
            pool = ActorPool(fleet, lease, destination, coordinator.notice)
        else:
            pool = InProcess(job, objects, destination, lambda: coordinator.interrupts.requested)
        return coordinator.run(pool)


@contextmanager
def machines(job: Job, execution: Execution) -> Iterator[Machines]:
    if not execution.address:
        capacity.check_memory(job)
    if not execution.ray:
        yield Machines(job, execution)
        return
    with connect(execution.address) as private:
        from ray import cloudpickle

        from raysampler.engine.nodes import check_nodes

        try:
            packed = cloudpickle.dumps(job)
        except Exception as error:
            raise InputError(
                f"{type(job.model).__name__} cannot be sent to Ray's workers: {error}. Keep open files, locks and "
                "the like out of its attributes, or run it with --no-ray (ray=False in Python)."
            ) from None
        check_nodes(execution.threads, capacity.chain_bytes(job), private)
        yield Machines(job, execution, packed, private)


def _first_draw_of(packed: bytes) -> str | None:
    restore_home()
    return _first_draw(pickle.loads(packed))


def _first_draw(job: Job) -> str | None:
    try:
        chain = Chain(Job(job.model, job.sampling.model_copy(update={"warmup": 0, "thin": 1})), 0)
        chain.advance(1)
        chain.snapshot()
    except ModelError as error:
        return error.cause
    return None
