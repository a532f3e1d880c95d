"""Draws the ratios in docs/performance.md's first table beside their targets, so that the two cannot disagree.

usage: python benchmarks/plot_ratios.py
"""

from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"


def main() -> None:
    table = next(block for block in (DOCS / "performance.md").read_text().split("\n\n") if block.startswith("|"))
    rows = [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]
    work, peers, ratios, targets = zip(*rows, strict=True)
    labels = [f"{each}\nbeside {peer}".replace("`", "") for each, peer in zip(work, peers, strict=True)]
    figure, axes = plt.subplots(figsize=(8, 0.42 * len(rows) + 0.8), layout="constrained")
    axes.plot(list(map(float, targets)), labels, "|", color="black", markersize=16, label="target")
    axes.plot(list(map(float, ratios)), labels, "o", label="measured")
    axes.set(xscale="log", xlabel="times as fast")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(labelsize=8)
    axes.grid(axis="y", alpha=0.3)
    axes.invert_yaxis()
    axes.legend(loc="lower right")
    figure.savefig(DOCS / "figures/ratios.png", dpi=90)


if __name__ == "__main__":
    main()
