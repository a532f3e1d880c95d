"""Connects to Ray: the user's own, a cluster at an address, or a private one that keeps to this machine."""

import logging
import os
import secrets
import signal
import site
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import psutil

from raysampler.engine.address_space import address_limit, limit_text
from raysampler.engine.janitor import clear, processes_of
from raysampler.errors import InputError

_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
_OBJECT_STORE_BYTES = 2**30
_RAY_ADDRESS_BYTES = 1_400_000_000  # what its largest process reserves besides
_NICENESS = "RAY_worker_niceness"


class _Connection:
    """A process has one Ray, so all its `connect` blocks share this. The first opens it, and the last closes it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.users = 0
        self.private = False
        self.opened = ExitStack()

    def join(self, address: str | None) -> None:
        if "ray" in sys.modules and sys.modules["ray"].is_initialized():
            _check_same_cluster(address)
        elif address:
            self.opened.enter_context(_existing(address))
        else:
            self.opened.enter_context(_embedded() if _in_main_thread() else _in_own_thread(_embedded()))
            self.private = True
        self.users += 1

    def leave(self) -> None:
        self.users -= 1
        if not self.users:
            self.private = False
            self.opened.close()


_connection = _Connection()


@contextmanager
def connect(address: str | None) -> Iterator[bool]:
    """Have Ray for the length of the block. The value says whether it is a private one, which cannot grow.

    Blocks may nest, and overlap in several threads. A Ray that the user started is used and left running.
    """
    with _connection.lock, _same_sigterm():
        _connection.join(None if address == "local" else address)
    try:
        yield _connection.private
    finally:
        with _connection.lock, _same_sigterm():
            _connection.leave()


def _check_same_cluster(address: str | None) -> None:
    import ray

    if not address or address == "auto" or ("://" in address and ray.util.client.ray.is_connected()):
        return
    current = ray.get_runtime_context().gcs_address
    if address != current and not _endpoints(address) & _endpoints(current):
        raise InputError(
            f"This process already uses the Ray at {current}, so it cannot join {address}. Leave out the address to "
            "use that Ray. To change, let its runs end, and call ray.shutdown() if you started it."
        )


def _endpoints(address: str) -> set[tuple[str, str]]:
    """The (IP, port) pairs that HOST:PORT may mean. Ray takes a loopback address for this machine's own."""
    import ray

    host, _, port = address.rpartition(":")
    try:
        ips = {str(found[4][0]) for found in socket.getaddrinfo(host.strip("[]"), None)}
    except (OSError, UnicodeError):
        return set()
    if ips & {"127.0.0.1", "::1"}:
        ips.add(ray.util.get_node_ip_address())
    return {(ip, port) for ip in ips}


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _same_sigterm() -> Iterator[None]:
    """Ray puts in a handler of its own."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and _in_main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def _in_own_thread(context: AbstractContextManager[None]) -> Iterator[None]:
    """Linux kills Ray's processes when the thread that started them ends, though other threads may still need them."""
    entered: Future[None] = Future()
    released = threading.Event()

    def hold() -> None:
        with ExitStack() as stack:
            try:
                entered.set_result(stack.enter_context(context))
            except BaseException as error:
                entered.set_exception(error)
            released.wait()

    holder = threading.Thread(target=hold, name="raysampler-ray", daemon=True)
    holder.start()
    try:
        yield entered.result()
    finally:
        released.set()
        holder.join()


@contextmanager
def _existing(address: str) -> Iterator[None]:
    import ray

    if "://" in address:
        raise InputError(
            f"{address} is not a Ray head's HOST:PORT. Run on a node of the cluster with --address auto, "
            "or submit the command with `ray job submit`."
        )
    try:
        ray.init(address=address, **_QUIET)
    except (ConnectionError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise InputError(f"Cannot join a Ray cluster at {address}: {error} Check it with `ray status`.") from None
    try:
        yield
    finally:
        ray.shutdown()


@contextmanager
def _embedded() -> Iterator[None]:
    _check_address_space()
    folder = Path(tempfile.mkdtemp(prefix="rs-", dir=_short_temporary_folder()))
    # Without this file under HOME, Ray asks the cloud metadata addresses even when usage statistics are off.
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    real_home = os.path.expanduser("~")
    guard = {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # listen on loopback
        "RAY_AUTH_MODE": "token",  # keep out this machine's other users
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        _NICENESS: os.environ.get(_NICENESS, "0"),  # at Ray's 15, any other work starves the chains
        "PYTHONUSERBASE": site.getuserbase(),  # or `pip install --user` packages are sought under the private HOME
    }
    if address_limit():
        guard["MALLOC_ARENA_MAX"] = "2"  # or each of Ray's many threads reserves 64 MB
    janitor = [sys.executable, "-m", "raysampler.engine.janitor", str(folder)]
    with (
        subprocess.Popen(janitor, stdin=subprocess.PIPE, start_new_session=True),
        _variables(guard),
        _reread_settings(),
    ):
        import ray

        try:
            with _variables({"HOME": str(folder), "RAYSAMPLER_HOME": real_home}):
                ray.init(
                    address="local",
                    num_cpus=available_cores(),
                    num_gpus=0,
                    include_dashboard=False,
                    object_store_memory=min(_OBJECT_STORE_BYTES, psutil.virtual_memory().available // 4),
                    _temp_dir=str(folder),
                    **_QUIET,
                )
            yield
        finally:
            _shut_down(folder)


def _check_address_space() -> None:
    """Ray aborts the whole process when it cannot map its object store or start a thread."""
    if limit := address_limit():
        needed = psutil.Process().memory_info().vms + _OBJECT_STORE_BYTES + _RAY_ADDRESS_BYTES
        if limit < needed:
            raise InputError(
                f"{limit_text(limit)} With Ray, this one needs {needed / 1e9:.1f} GB. "
                "Raise the limit, or use --no-ray (ray=False in Python)."
            )


def restore_home() -> None:
    """In a worker of a private Ray, go back to the user's HOME, with its caches and credentials."""
    if "RAYSAMPLER_HOME" in os.environ:
        os.environ["HOME"] = os.environ["RAYSAMPLER_HOME"]


def available_cores() -> int:
    from dask.system import CPU_COUNT  # heeds CPU affinity and container limits

    return CPU_COUNT


def _shut_down(folder: Path) -> None:
    import ray

    started = processes_of(str(folder))  # listed first: a worker in a long kernel outlives Ray's own shutdown
    ray.shutdown()
    clear(str(folder), started)


@contextmanager
def _reread_settings() -> Iterator[None]:
    """Ray remembers its token and two more of the guard's variables, perhaps from before the guard."""
    imported = "ray" in sys.modules
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader

    names = ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV")
    defaults = (sys.platform == "linux", True)
    after = [getattr(ray_constants, name) for name in names] if imported else defaults
    for name in names:
        setattr(ray_constants, name, False)
    AuthenticationTokenLoader.instance().reset_cache()
    try:
        yield
    finally:
        AuthenticationTokenLoader.instance().reset_cache()
        for name, value in zip(names, after, strict=True):
            setattr(ray_constants, name, value)


@contextmanager
def _variables(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _short_temporary_folder() -> str | None:
    """Ray's sockets lie about 70 characters below it, and a socket's path holds about 100."""
    return "/tmp" if len(tempfile.gettempdir()) > 20 and os.access("/tmp", os.W_OK) else None
