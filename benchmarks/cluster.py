"""A run file on a head and two workers in network namespaces, into a slow S3 mock on a fourth host. It needs root.

It reports how many bytes the head moved, compares the draws with a `--no-ray` run's, and writes a report.

usage: python -m benchmarks.cluster RUN.toml REPORT.html [DELAY]      from the top of the checkout
"""

import shutil
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import raysampler as rs
from tests.cluster.hosts import Hosts, can_isolate
from tests.support.processes import COMMAND, raysampler
from tests.support.small import digest

STORE = "s3://draws/run.zarr"
FACTS = f"""
import raysampler as rs
from tests.support.small import digest
print(rs.verify("{STORE}").size, digest(rs.open_run("{STORE}")["posterior"].data_vars))
"""


def main(run_file: str, report: str, delay: str = "0.05") -> None:
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix="rs-", dir="/tmp"))  # short, for Ray's sockets
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        hosts, run_file = Hosts(folder, stack), str(Path(run_file).absolute())
        (folder / "delay").write_text(delay)

        def on_head(*words: object) -> int:
            def moved() -> int:
                counters = [f"/sys/class/net/eth0/statistics/{way}_bytes" for way in ("rx", "tx")]
                return sum(map(int, hosts.run(["cat", *counters]).split()))

            before, began = moved(), time.perf_counter()
            assert hosts.start("head", [*COMMAND, *words, f"--address={hosts.address}"]).wait() == 0
            print(f"{words[0]}: {time.perf_counter() - began:.0f} s; the head moved {(moved() - before) / 1e6:.1f} MB")
            return moved() - before

        moved = on_head("run", run_file, f"--store={STORE}")
        on_head("report", STORE, "-o", Path(report).absolute())
        size, found = hosts.run([sys.executable, "-c", FACTS], timeout=None).split()
        print(f"The store has {int(size) / 1e6:.0f} MB, of which the head moved {moved / int(size):.1%} in the run.")
    with tempfile.TemporaryDirectory() as store:
        raysampler("run", run_file, f"--store={store}", "--no-ray", timeout=None)
        assert digest(rs.open_run(store)["posterior"].data_vars) == found, "the draws differ"
    print("The draws are those of a --no-ray run.")


if __name__ == "__main__":
    if len(sys.argv) < 3 or not can_isolate():
        sys.exit(__doc__)
    main(*sys.argv[1:])
