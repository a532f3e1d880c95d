"""Imports point one way, models are plug-ins, and what is public stays where it is."""

import ast
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from importlib import import_module

import pytest

import raysampler
from raysampler.models.registry import KINDS
from raysampler.numerics.kernel_cache import _cache_root
from tests.support.processes import REPOSITORY, environment

PACKAGE = REPOSITORY / "raysampler"
LAYERS = ["__main__", "cli", "plots", "protocol", "models", "testing", "analysis", "engine", "contract", "store"]
LAYERS += ["readers", "moves", "diagnostics", "spatial", "numerics", "settings", "errors", "__init__"]
RE_EXPORTS = ("__init__.py", "plots.py")

RELEASED = {
    "raysampler": "Areal Barcast Polls Rollcall InputError SamplingError Model Sweep Variable sample resume open_run "
    "summary report export brooks_gelman prior_predictive posterior_predictive validate study",
    "raysampler.errors": "InputError SamplingError",
    "raysampler.models.areal": "Areal area_means change direct_estimates totals",
    "raysampler.models.barcast": "Barcast bands extremes regional_mean running_mean",
    "raysampler.models.polls": "Polls forecast national_support",
    "raysampler.models.rollcall": "Rollcall effect_probabilities feature_count ideal_points member_correlations "
    "predicted_votes",
    "raysampler.models.plan": "Plan Late Latest",
    "raysampler.numerics.jit": "kernel lean inline vectorised",
    "raysampler.numerics.streams": "stream normal uniform",
    "raysampler.plots": "area_change area_maps area_series confidence_bins district_trajectories feature_maps "
    "field_maps group_totals house_effects member_positions poll_trends proxy_fit regional_series seat_distribution "
    "sorted_correlations traces vote_effects win_map win_probabilities",
    "raysampler.readers": "VOTES ReadOptions Table graph_from_table id_order match_ids read_graph read_members "
    "read_outlines read_records read_table read_text read_votes",
    "raysampler.protocol": "Draw Model State Sweep Variable",
}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def upward_imports(package):
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        assert layer in LAYERS, f"Give {layer} a place in LAYERS, and in docs/contributing.md."
        for first, *parts in imported_parts(path):
            if first == "raysampler" and parts and not parts[0].startswith("__"):
                target = raysampler._HOMES.get(parts[0], parts[0]).split(".")[0]
                if LAYERS.index(target) < LAYERS.index(layer):
                    yield f"{path.name} imports {'.'.join(parts)}"


def test_imports_point_down():
    assert not list(upward_imports(PACKAGE))


def test_an_upward_import_and_an_unknown_package_are_noticed(tmp_path):
    (tmp_path / "store.py").write_text("from raysampler.engine import api\nfrom raysampler import Areal")
    assert list(upward_imports(tmp_path)) == ["store.py imports engine.api", "store.py imports Areal"]
    (tmp_path / "extras.py").touch()
    with pytest.raises(AssertionError, match="Give extras a place"):
        list(upward_imports(tmp_path))


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_outside_the_models_names_one(kind):
    name = re.compile(rf"(?<![a-z]){kind}(?![a-z])", re.IGNORECASE)
    naming = {path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if name.search(path.read_text())}
    assert {str(path) for path in naming if path.parts[0] != "models"} == set(RE_EXPORTS)


WITHOUT = """
import raysampler as rs, raysampler.plots, sys
from raysampler.cli.main import app
from raysampler.contract.registry import kinds
from raysampler.numerics.kernel_cache import _cache_root
from tests.support.small import small_model

assert rs.__file__.startswith(sys.argv[1]) and kinds(built_in=True) == tuple(sys.argv[2:])
app(["report", "--help"], standalone_mode=False)
for kind in sys.argv[2:]:
    run = rs.sample(small_model(kind), kind, chains=1, warmup=1, draws=4, ray=False, progress=False)
    assert len(rs.table(run))
"""


@pytest.mark.parametrize("kind", [KINDS[0], *(pytest.param(kind, marks=pytest.mark.long) for kind in KINDS[1:])])
def test_the_others_work_without_one_model(kind, tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "raysampler", ignore=shutil.ignore_patterns("__pycache__", kind))
    for name in RE_EXPORTS:
        re_export = rf'from raysampler.models.{kind}\S* import (\([^)]*\)|.*)|"\w+": "models.{kind}",'
        (copy / name).write_text(re.sub(re_export, "", (copy / name).read_text()))
    others = [other for other in KINDS if other != kind]
    entries = [f"{other} = raysampler.models.{other}:{other.capitalize()}" for other in others]
    (metadata := tmp_path / "raysampler-0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: raysampler\nVersion: 0")
    (metadata / "entry_points.txt").write_text("\n".join(["[raysampler.models]", *entries]))
    cache = {"NUMBA_CACHE_DIR": str(_cache_root(os.environ.get("NUMBA_CACHE_DIR", "")))}
    command = [sys.executable, "-c", WITHOUT, tmp_path, *others]
    subprocess.run(command, cwd=tmp_path, env=environment() | cache, check=True)


def is_public(module):
    patterns = (re.escape(one).replace(r"\*\*", ".+").replace(r"\*", r"\w+") for one in raysampler.PUBLIC)
    return any(re.fullmatch(pattern, module) for pattern in patterns)


def test_release_0_2_0_keeps_its_import_paths():
    for module, names in RELEASED.items():
        assert is_public(module)
        assert not [name for name in names.split() if not hasattr(import_module(module), name)]


def test_docs_notebooks_and_examples_import_only_what_is_public_and_exists():
    files = [REPOSITORY / "README.md", *REPOSITORY.glob("docs/*.md"), *REPOSITORY.glob("notebooks/*.ipynb")]
    text = "\n".join(path.read_text() for path in [*files, *REPOSITORY.glob("examples/*/*/*.py")])
    imports = set(re.findall(r"from (raysampler[\w.]*) import (\w+(?:, \w+)*)", text))
    assert len(imports) > 10
    for module, names in imports:
        for name in names.split(", "):
            found = pkgutil.resolve_name(f"{module}.{name}")
            assert is_public(found.__name__ if isinstance(found, type(sys)) else module), f"{module}.{name}"
