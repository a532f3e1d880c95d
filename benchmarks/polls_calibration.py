"""Simulation-based calibration of field periods, known results, fundamentals and several parties."""

import argparse
import sys
from pathlib import Path

import raysampler as rs
from raysampler.analysis.tables import as_text

CASES = {
    "two-sides": ({"periods": True, "anchors": True}, 4),
    "parties": ({"periods": True, "anchors": True, "parties": 3, "units": 2}, 3),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=100)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--output", type=Path, default="calibration-results")
    parser.add_argument("--no-ray", action="store_true")
    options, uniform = parser.parse_args(), True
    for name in options.cases:
        model, thin = CASES[name]
        keys = {"task": "calibrate", "kind": "polls", "datasets": options.datasets, "model": model}
        keys["sampling"] = {"warmup": 12 * thin, "draws": 50, "thin": thin}
        table = rs.study(keys, options.output / f"polls-{name}", ray=not options.no_ray)
        print(f"{name}\n{as_text(table)}\n", flush=True)
        uniform &= table["uniform"].all()
    sys.exit(0 if uniform else 1)


if __name__ == "__main__":
    main()
