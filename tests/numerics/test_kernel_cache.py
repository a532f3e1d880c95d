"""The cache must never give a kernel code that was compiled from anything else."""

import importlib
import shutil
import subprocess
import sys
from collections import namedtuple

import numba
import numpy as np
import pytest

from raysampler.numerics.jit import kernel
from tests.support.processes import environment, started

FILES = {
    "__init__": "from plant.inner import shift\n",
    "values": """
from typing import NamedTuple
import numpy as np
from numba.extending import overload
SCALE = 2
OFFSET = 100
TABLE = np.array([1000])
class Pair(NamedTuple):
    left: int
    right: int
def bonus(): ...
@overload(bonus)
def _bonus():
    return lambda: 50000
""",
    "inner": """
from raysampler.numerics.jit import inline
@inline
def shift(x):
    return x + 7
""",
    "outer": """
from plant import shift, values
from plant.values import SCALE, TABLE, Pair, bonus
from raysampler.numerics.jit import kernel
@kernel
def total(x):
    return SCALE * shift(x) + values.OFFSET + TABLE[0] + Pair(0, 30).left + bonus()
""",
}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    numba.config.reload_config()
    yield tmp_path / "cache"
    monkeypatch.undo()
    numba.config.reload_config()


@pytest.fixture
def checkout(tmp_path_factory, monkeypatch):
    """Imports the package afresh from a new folder, with one piece of its text replaced."""

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] == "plant"]:
            del sys.modules[name]

    def load(old="", new=""):
        package = tmp_path_factory.mktemp("checkout") / "plant"
        package.mkdir()
        for name, text in FILES.items():
            (package / f"{name}.py").write_text(text.replace(old, new))
        forget()
        monkeypatch.syspath_prepend(package.parent)
        return importlib.import_module("plant.outer").total

    yield load
    forget()


def test_another_checkout_shares_compiled_kernels(checkout):
    assert checkout()(1) == 51116
    again = checkout("@kernel", "# a comment moves every line\n@kernel")
    assert again(1) == 51116 and again.stats.cache_hits and not again.stats.cache_misses


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        ("SCALE = 2", "SCALE = 3", 8),
        ("OFFSET = 100", "OFFSET = 101", 1),
        ("[1000]", "[1002]", 2),
        ("left: int\n    right: int", "right: int\n    left: int", 30),
        ("x + 7", "x + 9", 4),
        ("50000", "50005", 5),
    ],
)
def test_a_change_in_anything_reached_is_noticed(checkout, old, new, change):
    before = checkout()(1)
    assert checkout(old, new)(1) == before + change


def test_a_reassigned_constant_does_not_spoil_the_cache(checkout):
    total = checkout()
    total(1)
    total.py_func.__globals__["SCALE"] = 3
    assert total(1.0) == 51124
    assert checkout()(1.0) == 51116


def test_a_damaged_or_misplaced_file_is_a_miss(checkout, cache):
    total = checkout()
    total(1), total(0.25)
    first, second = cache.glob("total-*")
    shutil.copy(first, second)
    first.write_bytes(first.read_bytes()[:-9])
    again = checkout()
    assert (again(1), again(0.25)) == (51116, 51114.5) and not again.stats.cache_hits
    mended = checkout()
    assert (mended(1), mended(0.25)) == (51116, 51114.5) and not mended.stats.cache_misses


def test_namesakes_are_kept_apart():
    def make(step):
        return kernel(lambda pair: pair.a + step)

    assert make(1)(namedtuple("Pair", "a b")(10, 20)) == 11
    assert make(2)(namedtuple("Pair", "a b")(10, 20)) == 12
    assert make(1)(namedtuple("Pair", "b a")(10, 20)) == 21


def test_processes_that_compile_at_once_each_get_their_own_signature(checkout, cache):
    total, dtypes = checkout(), ["int64", "float64", "complex128"]
    variables = environment(PYTHONPATH=sys.path[0])
    script = "import sys, numpy; from plant.outer import total; total(numpy.dtype(sys.argv[1]).type(1))"
    with (
        started([sys.executable, "-c", script, dtypes[0]], env=variables) as first,
        started([sys.executable, "-c", script, dtypes[1]], env=variables) as second,
        started([sys.executable, "-c", script, dtypes[2]], env=variables) as third,
    ):
        assert [process.wait(300) for process in (first, second, third)] == [0, 0, 0]
    results = [total(np.dtype(name).type(1)) for name in dtypes]
    assert list(map(repr, results)) == ["51116", "51116.0", "(51116+0j)"] and not total.stats.cache_misses


def test_a_kernel_typed_at_a_prompt_runs_there_and_in_another_process():
    typed = """
import sys
from ray import cloudpickle
from raysampler.numerics.jit import kernel, lean
STEP = 3
inner = lean(lambda x: x + STEP)
outer = kernel(lambda x: 2 * inner(x))
assert outer(1) == 8
sys.stdout.buffer.write(cloudpickle.dumps(outer))
"""
    sent = subprocess.run([sys.executable, "-c", typed], env=environment(), stdout=subprocess.PIPE, check=True).stdout
    worker = "import pickle, sys; assert pickle.load(sys.stdin.buffer)(2) == 10"
    subprocess.run([sys.executable, "-c", worker], env=environment(), input=sent, check=True)
