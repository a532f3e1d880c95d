"""The private Ray, seen from outside the process that starts it."""

import ipaddress
import os
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

import raysampler as rs
from raysampler.engine.cluster import available_cores
from raysampler.engine.progress import Progress
from raysampler.store.objects import Folder
from tests.support.chains import assert_same_draws, bare_draws
from tests.support.processes import actors, alive, environment, family, started, wait_for
from tests.support.toys import Autoregression

SETTINGS = {"chains": 5, "warmup": 10, "draws": 400}
SCRIPT = """
import sys
{first}
import raysampler as rs
from tests.support.toys import Autoregression
rs.sample(Autoregression(pause=0.005), sys.argv[1], **{settings})
"""
# Every Python process loads this. It refuses and logs any look-up or connection beyond loopback before it is made.
WATCH = """
import os, sys

def watch(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host not in (None, "localhost", "127.0.0.1", "::1"):
        with open(os.environ["OUTSIDE_LOG"], "a") as log:
            print(event, host, sys.argv, file=log)
        raise OSError("refused by the test")

sys.addaudithook(watch)
"""


def has_draws(store):
    return any(chain.sweeps > 10 for chain in Progress.read(Folder(store)).chains)


@pytest.fixture
def watched(tmp_path):
    """An environment with none of the guard's settings, and a log of attempts to leave the machine."""
    (tmp_path / "sitecustomize.py").write_text(WATCH)
    log = tmp_path / "outside.log"
    log.touch()
    variables = environment(PYTHONPATH=str(tmp_path), HOME=str(tmp_path), OUTSIDE_LOG=str(log))
    return {name: value for name, value in variables.items() if not name.startswith("RAY_")}, log


def test_the_watch_sees_an_attempt(watched):
    announce = "import sys; sys.audit('socket.getaddrinfo', 'example.invalid')"  # the event alone, with no look-up
    assert subprocess.run([sys.executable, "-c", announce], env=watched[0], capture_output=True).returncode
    assert "example.invalid" in watched[1].read_text()


@pytest.mark.parametrize("first", ["", "import ray"])
def test_it_keeps_to_loopback_and_leaves_nothing(tmp_path, watched, first):
    store, seen, addresses, most_actors = tmp_path / "run.zarr", set(), set(), 0
    script = SCRIPT.format(first=first, settings=SETTINGS)
    with started([sys.executable, "-c", script, store], env=watched[0]) as driver:

        def look():
            nonlocal most_actors
            most_actors = max(most_actors, len(actors(driver.pid)))
            for process in family(driver.pid):
                seen.add(process)
                with suppress(psutil.Error):
                    addresses.update(
                        end.ip for each in process.net_connections() for end in (each.laddr, each.raddr) if end
                    )
            return driver.poll() is not None

        wait_for(look, pause=0.5)
    assert driver.returncode == 0
    assert watched[1].read_text() == ""
    parsed = [ipaddress.ip_address(address.removeprefix("::ffff:")) for address in addresses]
    assert parsed and all(address.is_loopback for address in parsed), addresses
    assert 0 < most_actors <= available_cores()
    wait_for(lambda: not alive(seen), 5)
    assert not (tmp_path / ".ray").exists()
    assert_same_draws(rs.open_run(store), bare_draws(Autoregression(), seed=0, **SETTINGS))


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_driver_leaves_no_process_and_resumes(tmp_path, sent):
    store = tmp_path / "run.zarr"
    script = SCRIPT.format(first="", settings=SETTINGS)
    with started([sys.executable, "-c", script, store], start_new_session=True, stderr=subprocess.DEVNULL) as driver:
        wait_for(lambda: has_draws(store))
        processes = family(driver.pid)
        (os.killpg if sent == signal.SIGINT else os.kill)(driver.pid, sent)  # a terminal signals the whole group
        driver.wait(120)
        with suppress(AssertionError):
            wait_for(lambda: not alive(processes), 30)
        assert not [process.cmdline() for process in alive(processes)]
    assert Progress.read(Folder(store)).phase == ("interrupted" if sent == signal.SIGINT else "sampling")
    resumed = rs.resume(store, model=Autoregression(), ray=False)
    assert_same_draws(resumed, bare_draws(Autoregression(), seed=0, **SETTINGS))
