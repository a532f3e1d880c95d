"""A mock S3, and a store on it or in a folder."""

import sys

import pytest

from tests.cluster.hosts import free_port, s3_variables
from tests.support.processes import REPOSITORY, started, wait_for


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("s3"), free_port()
    with started([sys.executable, REPOSITORY / "tests/cluster/s3_server.py", "127.0.0.1", port, folder]):
        wait_for((folder / "s3.log").exists)
        yield folder, port


@pytest.fixture(scope="module")
def s3(s3_server):
    """The folder that controls a mock S3 with the bucket `draws`."""
    import s3fs

    with pytest.MonkeyPatch.context() as patch:
        for name, value in s3_variables(f"http://127.0.0.1:{s3_server[1]}").items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield s3_server[0]


@pytest.fixture(params=["folder", "s3"])
def anywhere(request, tmp_path):
    """A new store's name, of each kind."""
    if request.param == "folder":
        return str(tmp_path / "run.zarr")
    request.getfixturevalue("s3")
    return f"s3://draws/{tmp_path.name}/run.zarr"
