"""Bayesian space-time models, sampled by many chains on a Ray cluster.

The names in `__all__` load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

PUBLIC = (
    "raysampler",
    "raysampler.analysis.figures.draws",
    "raysampler.analysis.figures.maps",
    "raysampler.analysis.figures.style",
    "raysampler.contract.*",
    "raysampler.errors",
    "raysampler.models.*",
    "raysampler.moves.**",
    "raysampler.numerics.combination",
    "raysampler.numerics.distributions",
    "raysampler.numerics.jit",
    "raysampler.numerics.lapack",
    "raysampler.numerics.simd",
    "raysampler.numerics.small",
    "raysampler.numerics.streams",
    "raysampler.plots",
    "raysampler.protocol",
    "raysampler.readers",
    "raysampler.settings",
    "raysampler.spatial.*",
    "raysampler.testing",
)
"""The public modules, where * is one level and ** is any. What they export or the docs describe keeps working."""

_HOMES = {
    "Areal": "models.areal",
    "Barcast": "models.barcast",
    "Polls": "models.polls",
    "Rollcall": "models.rollcall",
    "InputError": "errors",
    "SamplingError": "errors",
    "Model": "contract.model",
    "Sweep": "contract.model",
    "Variable": "contract.model",
    "RunFileModel": "contract.base",
    "ModelSettings": "contract.base",
    "Fold": "contract.capabilities",
    "Inputs": "contract.capabilities",
    "Simulation": "contract.capabilities",
    "sample": "engine.api",
    "resume": "engine.api",
    "read_model": "engine.runfile",
    "verify": "engine.verification",
    "open_run": "store.reading",
    "summary": "analysis.summary",
    "report": "analysis.report",
    "table": "analysis.results",
    "export": "analysis.export",
    "brooks_gelman": "analysis.brooks_gelman",
    "prior_predictive": "analysis.predictive",
    "posterior_predictive": "analysis.predictive",
    "compare": "analysis.comparison",
    "validate": "analysis.validation",
    "backtest": "analysis.backtests",
    "study": "analysis.studies.runner",
}
__all__ = sorted(_HOMES)

_MOVED_READERS = {
    "VOTES": "models.rollcall.formats.codes",
    "read_members": "models.rollcall.formats.members",
    "read_records": "models.barcast.formats.records",
    "read_votes": "models.rollcall.formats.votes",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'raysampler' has no attribute {name!r}")
    return getattr(import_module(f"raysampler.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
