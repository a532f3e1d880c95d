"""Runs the command line and scripts in processes of their own."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

REPOSITORY = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "raysampler"]


def environment(**more):
    paths = [str(REPOSITORY), *filter(None, [more.pop("PYTHONPATH", None)])]
    # At Ray's usual niceness, any other test that is running would starve a cluster's workers.
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths), "RAY_worker_niceness": "0"} | more


def raysampler(*arguments, expect=0, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        **{"env": environment(), "timeout": 900} | options,
    )
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


@contextmanager
def started(command, **options):
    """A process that is gone, with all that it started, when the block ends."""
    process = subprocess.Popen(list(map(str, command)), **{"env": environment(), "text": True} | options)
    try:
        yield process
    finally:
        if process.poll() is None:
            kill_tree(process.pid)
        process.wait()


def family(pid):
    with suppress(psutil.NoSuchProcess):
        return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return []


def kill_tree(pid):
    for process in family(pid):
        with suppress(psutil.NoSuchProcess):
            process.kill()


def alive(processes):
    living = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                living.append(process)
    return living


def actors(pid):
    """The chain actors among a process's descendants."""
    found = []
    for process in family(pid):
        with suppress(psutil.Error, IndexError):
            if process.cmdline()[0].startswith("ray::ChainActor"):
                found.append(process)
    return found


def wait_for(condition, seconds=300, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(pause)
    return value
