"""Simulation-based calibration of the built-in models. It continues where it stopped.

python benchmarks/calibration.py --output calibration-results
"""

import argparse
import sys
from pathlib import Path

from raysampler.analysis.studies.calibration import SAMPLING
from raysampler.analysis.studies.runner import study
from raysampler.analysis.tables import as_text
from raysampler.models.registry import KINDS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--thin", type=int, default=SAMPLING["thin"])
    parser.add_argument("--output", type=Path, default="calibration-results")
    parser.add_argument(
        "--model", nargs="*", default=[], help="options of the calibration case, such as family=poisson"
    )
    parser.add_argument("--address")
    parser.add_argument("--no-ray", action="store_true")
    options = parser.parse_args()
    uniform, sampling = True, {"seed": options.seed, "thin": options.thin}
    for kind in options.kinds:
        keys = {"task": "calibrate", "kind": kind, "datasets": options.datasets, "sampling": sampling}
        keys |= {"model": dict(option.split("=") for option in options.model)} if options.model else {}
        table = study(keys, options.output / kind, ray=not options.no_ray, address=options.address)
        print(f"{kind}\n{as_text(table)}\n", flush=True)
        uniform &= table["uniform"].all()
    sys.exit(0 if uniform else 1)


if __name__ == "__main__":
    main()
