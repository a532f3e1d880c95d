"""Where things lie in a store."""

ROOT = "zarr.json"
GROUPS = ("posterior", "sample_stats", "log_likelihood", "observed_data", "constant_data")
PRIVATE = "raysampler"
MANIFEST = f"{PRIVATE}/manifest.json"
SPARE = f"{PRIVATE}/spare.zip"
PROGRESS = f"{PRIVATE}/progress.json"
CREATING = f"{PRIVATE}/creating.json"
LOCK = f"{PRIVATE}/writer.lock"
WRITERS = f"{PRIVATE}/writers"
JOURNAL = f"{PRIVATE}/journal"
MILESTONES = f"{PRIVATE}/milestones"


def checkpoint_key(chain: int) -> str:
    return f"{PRIVATE}/checkpoints/{chain}.npz"


def ledger_key(chain: int) -> str:
    return f"{PRIVATE}/ledgers/{chain}.npz"


def milestone_key(chain: int, sweeps: int) -> str:
    return f"{MILESTONES}/{chain}/{sweeps}.npz"


def table_key(name: str) -> str:
    return f"{PRIVATE}/inputs/{name}.parquet"


def is_claim(key: str) -> bool:
    """Whether an object only marks a writer, and so is no part of a run."""
    return key == LOCK or key.startswith(f"{WRITERS}/")
