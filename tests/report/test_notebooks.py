"""Every notebook runs, at a small size."""

import ast
from importlib import import_module

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

import raysampler
from tests.support.processes import REPOSITORY, environment

NAMES = ["areal", "forest", "counts", "barcast", "polls", "rollcall", "convergence", "scaling", "own_model"]


def read(name):
    return nbformat.read(REPOSITORY / "notebooks" / f"{name}.ipynb", as_version=4)


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One Python for all, as importing the libraries takes longer than a notebook does."""
    folder = tmp_path_factory.mktemp("nb")
    manager = AsyncKernelManager(transport="ipc", ip=str(folder / "k"))
    env = environment(RAYSAMPLER_QUICK="1", TMPDIR=str(folder), IPYTHONDIR=str(folder))
    env.pop("MPLBACKEND", None)
    run_sync(manager.start_kernel)(cwd=folder, env=env)
    yield manager
    run_sync(manager.shutdown_kernel)()


def test_every_notebook_is_listed():
    assert {path.stem for path in (REPOSITORY / "notebooks").glob("*.ipynb")} == set(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_has_no_outputs_and_uses_public_names(name):
    cells = [cell for cell in read(name).cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    for node in ast.walk(ast.parse("\n".join(cell.source for cell in cells))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("raysampler"):
            assert {alias.name for alias in node.names} <= {*import_module(node.module).__all__, "plots"}
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "rs":
            assert node.attr in raysampler.__all__


# The forest's kernels are of a size that no other test compiles.
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.long] * (name == "forest")) for name in NAMES])
def test_a_notebook_runs_and_shows_pictures(name, kernel):
    notebook = read(name)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = NotebookClient(notebook, km=kernel, timeout=1200)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)
