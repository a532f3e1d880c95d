"""Records what R's coda gives on seeded draws, for the Brooks-Gelman tests. It needs Rscript and coda.

python scripts/make_coda_reference.py
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

R_PROGRAM = """
library(coda)
table <- read.csv(commandArgs(TRUE)[1], header = FALSE)
chains <- mcmc.list(lapply(split(table[, -1], table[, 1]), mcmc))
show <- function(x) cat(sprintf("%.17g", x), "\\n")
for (halved in c(FALSE, TRUE)) {
  result <- gelman.diag(chains, autoburnin = halved)
  show(result$psrf[, 1]); show(result$psrf[, 2]); show(result$mpsrf)
}
pdf(NULL)
curve <- gelman.plot(chains, max.bins = 5)
show(curve$last.iter); show(t(curve$shrink[, , 1])); show(t(curve$shrink[, , 2]))
cat(as.character(packageVersion("coda")), "\\n")
"""
NAMES = [
    "psrf",
    "upper",
    "mpsrf",
    "halved_psrf",
    "halved_upper",
    "halved_mpsrf",
    "lengths",
    "curve_psrf",
    "curve_upper",
]


def seeded_draws(chains: int = 3, length: int = 121) -> np.ndarray:
    """Four correlated parameters: one mixes well, one slowly, and chains differ in the level and scale of two."""
    noise = np.random.default_rng(1998).normal(size=(chains, length, 4))
    chain = np.arange(chains)[:, None]
    first, second, third, fourth = noise.transpose(2, 0, 1)
    columns = [first, second.cumsum(axis=1) / 5, first + third + chain / 2, 10 + fourth * (1 + chain)]
    return np.stack(columns, axis=-1).round(2)


def main() -> None:
    draws = seeded_draws()
    with tempfile.TemporaryDirectory() as folder:
        table, program = Path(folder) / "draws.csv", Path(folder) / "coda.R"
        rows = np.column_stack([np.repeat(np.arange(len(draws)), draws.shape[1]), np.concatenate(draws)])
        np.savetxt(table, rows, "%.2f", ",")
        program.write_text(R_PROGRAM)
        *lines, version = subprocess.check_output(["Rscript", program, table], text=True).splitlines()
    values = {name: [float(word) for word in line.split()] for name, line in zip(NAMES, lines, strict=True)}
    reference = {"coda": version.strip(), **values, "draws": draws.tolist()}
    (Path(__file__).parents[1] / "tests/analysis/coda_reference.json").write_text(json.dumps(reference) + "\n")


if __name__ == "__main__":
    main()
