"""Fit a whole network from 1400 on default priors; report time, memory and where two volcanic summers rank.

FOLDER holds instrumental.csv and proxies.csv.gz.
"""

import argparse
import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import psutil

import raysampler as rs
from raysampler.models.barcast import extremes, regional_mean

YEARS = [1601, 1641]


def watch(finished: Event) -> tuple[int, float]:
    """The peak resident size and the CPU seconds of this process and its children, looked at once a second."""
    peak, me = 0, psutil.Process()
    seconds: dict[int, float] = {}
    while not finished.wait(1):
        with contextlib.suppress(psutil.Error):
            processes = [me, *me.children(recursive=True)]
            peak = max(peak, sum(each.memory_info().rss for each in processes))
            seconds |= {each.pid: sum(each.cpu_times()[:2]) for each in processes}
    return peak, sum(seconds.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("store")
    parser.add_argument("--chains", type=int, default=2, help="each pays for its own search for the mode")
    parser.add_argument("--draws", type=int, default=4000, help="the ceiling for each chain")
    parser.add_argument("--start", type=int, default=1400)
    parser.add_argument("--prewhiten", action="store_true")
    parser.add_argument("--proxy-model", choices=["paper", "calibrated"], default="paper")
    parser.add_argument("--no-ray", action="store_true")
    options = parser.parse_args()

    tables = {"instrumental": options.folder / "instrumental.csv", "proxies": options.folder / "proxies.csv.gz"}
    warmup = 24 if options.proxy_model == "paper" else 100
    sampling = {"chains": options.chains, "warmup": warmup, "draws": options.draws, "until": {"rhat": 1.01, "ess": 400}}
    finished, began = Event(), time.perf_counter()
    with ThreadPoolExecutor(1) as pool:
        use = pool.submit(watch, finished)
        try:
            model = rs.Barcast(
                **tables, start=options.start, prewhiten=options.prewhiten, proxy_model=options.proxy_model
            )
            run = rs.sample(model, options.store, **sampling, seed=1, precision="float32", ray=not options.no_ray)
        finally:
            finished.set()
    (memory, seconds), minutes = use.result(), (time.perf_counter() - began) / 60
    print(f"{minutes:.1f} minutes; {seconds:.0f} CPU seconds and {memory / 1e9:.2f} GB over all processes")
    print(model.headline(run))

    series = regional_mean(run)
    table = extremes(series).assign(mean=series.mean(("chain", "draw"))).to_dataframe()
    table["rank from coldest"] = table["mean"].rank().astype(int)
    print(table[table.index.isin(YEARS) | (table["rank from coldest"] <= 5)].sort_values("mean").round(3))


if __name__ == "__main__":
    main()
