"""Kills actors and the driver at random moments, and checks that every store still ends with the same draws.

usage: python -m scripts.soak [--kills 200] [--seed 0] [--seconds 6] [--relay]    from the top of the checkout
"""

import argparse
import glob
import os
import random
import secrets
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import cycle
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import raysampler as rs
from raysampler.engine.progress import Progress
from raysampler.engine.runfile import read_run_file
from raysampler.models.registry import KINDS
from raysampler.store.checkpoints import Checkpoint, Entry
from raysampler.store.keys import checkpoint_key
from raysampler.store.objects import Folder
from tests.cluster.hosts import free_port
from tests.support.processes import COMMAND, REPOSITORY, actors, environment, raysampler, started, wait_for
from tests.support.small import digest, thin_for

DRAWS = 60
KILLS_IN_PLACE = 2
"""A run rightly gives up on a chain that keeps dying at one sweep, so after this many kills it is let advance."""


class Case:
    """One model's run, a third of it warm-up, and the fingerprint of its undisturbed draws."""

    def __init__(self, kind: str, folder: Path, seconds: float) -> None:
        self.kind, self.file = kind, folder / kind / "run.toml"
        raysampler("simulate", kind, self.file.parent)
        self.file.write_text(self.file.read_text().partition("[sampling")[0])
        model = read_run_file(self.file).model()
        thin = thin_for(model, DRAWS * 1.5, seconds)
        self.settings = {"chains": 2, "warmup": DRAWS * thin // 2, "draws": DRAWS, "thin": thin, "seed": 2}
        self.undisturbed = rs.sample(model, folder / f"{kind}.zarr", ray=False, progress=False, **self.settings)

    def command(self, store: Path) -> list[str]:
        options = [f"--{key}={value}" for key, value in self.settings.items()]
        return [*COMMAND, "run", str(self.file), f"--store={store}", "--continue", *options]

    def check(self, store: Path) -> int:
        """What plain xarray sees must be the first draws of the undisturbed run. Returns how many."""
        seen = xr.open_zarr(store, group="posterior", chunks=None)
        expected = self.undisturbed["posterior"].isel(draw=slice(seen.sizes["draw"]))
        assert digest(seen.data_vars) == digest(expected.data_vars), f"{store} differs from the undisturbed run"
        return seen.sizes["draw"]

    def phase(self, store: Path) -> str:
        return "warm-up" if min(saved_sweeps(store)) < self.settings["warmup"] else "sampling"

    def has_advanced(self, store: Path, before: list[int]) -> bool:
        last = self.settings["warmup"] + DRAWS * self.settings["thin"]
        return all(now > then or now == last for now, then in zip(saved_sweeps(store), before, strict=True))


@contextmanager
def local_cluster() -> Iterator[tuple[int, str]]:
    port = free_port()
    os.environ |= {"RAY_AUTH_TOKEN": secrets.token_hex(32), "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    variables = environment(PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    with started([REPOSITORY / "deploy/local_cluster.sh", 1, 2, port], env=variables, stdout=subprocess.PIPE) as script:
        assert script.stdout.readline().startswith("Ready")
        yield script.pid, f"127.0.0.1:{port}"
        script.terminate()
        with suppress(subprocess.TimeoutExpired):
            script.wait(20)


def disturb(
    case: Case, store: Path, cluster: tuple[int, str], kills: Counter, wanted: int, rng: random.Random, relay: bool
) -> None:
    """Run one store to its end, killing something again and again until `wanted` kills have been made in all."""
    # To a worker, which has another working folder, this name means some other place.
    named = Path("/proc/self/cwd", store.name) if relay else store
    while not finished(store):
        on_ray = relay or rng.random() < 0.7
        where = f"--address={cluster[1]}" if on_ray else "--no-ray"
        with (
            tempfile.TemporaryFile("w+") as log,
            started([*case.command(named), where], cwd=store.parent, stdout=log, stderr=log) as driver,
        ):
            began, places = time.time(), []
            while kills.total() < wanted and driver.poll() is None:
                wait_for(lambda began=began: driver.poll() is not None or written_since(store, began))
                if len(places) >= KILLS_IN_PLACE:
                    before = places[-KILLS_IN_PLACE]
                    wait_for(
                        lambda before=before: driver.poll() is not None or case.has_advanced(store, before), pause=0.2
                    )
                time.sleep(rng.uniform(0, 0.6))
                busy = actors(cluster[0]) if on_ray else []
                victim = rng.choice(busy) if busy and rng.random() < 0.8 else None
                if driver.poll() is not None or finished(store):
                    break
                if not victim:
                    if rng.random() < 0.5:
                        await_write(store)
                    driver.kill()
                    kills[case.kind, "driver", case.phase(store)] += driver.wait() == -9
                    break
                with suppress(psutil.NoSuchProcess):
                    if rng.random() < 0.5:
                        await_write(store)
                    victim.kill()
                    kills[case.kind, "actor", case.phase(store)] += 1
                began = time.time()
                places.append(saved_sweeps(store))
            status = driver.wait(900)
            log.seek(0)
            said = log.read()
            assert status in (0, -9), said
            assert relay or "relayed" not in said, said
        if (store / "zarr.json").exists():
            case.check(store)
            rs.verify(store)
    assert case.check(store) == DRAWS
    assert any("relayed" in notice for notice in Progress.read(Folder(store)).notices) == relay


def finished(store: Path) -> bool:
    return (store / "zarr.json").exists() and Progress.read(Folder(store)).phase == "finished"


def saved_sweeps(store: Path) -> list[int]:
    def furthest(chain: int) -> int:
        saved = [Checkpoint.decode(Folder(store).get(checkpoint_key(chain)))]
        with suppress(FileNotFoundError):
            saved += [Entry.decode(path.read_bytes()) for path in store.glob(f"raysampler/journal/{chain}/*.npz")]
        return max((each.snapshot.sweeps for each in saved if each), default=0)

    return [furthest(chain) for chain in range(2)]


def written_since(store: Path, moment: float) -> bool:
    with suppress(FileNotFoundError):
        saved = [*store.glob("raysampler/checkpoints/*.npz"), *store.glob("raysampler/journal/*/*.npz")]
        return any(path.stat().st_mtime > moment for path in saved)
    return False


def await_write(store: Path) -> None:
    """Return while a file is half written, if that can be seen within a second."""
    deadline = time.monotonic() + 1
    while time.monotonic() < deadline and not glob.glob(f"{store}/raysampler/writers/**/*.partial", recursive=True):
        time.sleep(0.001)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=6, help="the length of an undisturbed chain")
    parser.add_argument("--relay", action="store_true", help="with a store that workers cannot reach")
    options = parser.parse_args()
    rng, kills, stores = random.Random(options.seed), Counter(), 0
    with tempfile.TemporaryDirectory() as folder, local_cluster() as cluster:
        cases = cycle(Case(kind, Path(folder), options.seconds) for kind in KINDS)
        share = int(np.ceil(options.kills / len(KINDS)))
        while kills.total() < options.kills:
            wanted = min(options.kills, kills.total() + share)
            disturb(next(cases), Path(folder, f"{stores}.zarr"), cluster, kills, wanted, rng, options.relay)
            stores += 1
            print(f"{stores} stores identical after {kills.total()} kills", flush=True)
    for (kind, victim, phase), count in sorted(kills.items()):
        print(f"{kind:9} {victim:7} {phase:9} {count:4}")


if __name__ == "__main__":
    main()
