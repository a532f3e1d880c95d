import os

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
for library in ("OPENBLAS", "MKL", "OMP"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

pytest_plugins = ["tests.support.stores"]
