"""Tests for a sampler of your own: Geweke's, and the checks that any model should pass. See docs/testing.md."""

from raysampler.testing.chains import bare_draws
from raysampler.testing.checks import check_copy, check_model, check_record, check_resume, check_seed, check_threads
from raysampler.testing.geweke import LIMIT, check_geweke, failures, geweke_z

__all__ = [
    "LIMIT",
    "bare_draws",
    "check_copy",
    "check_geweke",
    "check_model",
    "check_record",
    "check_resume",
    "check_seed",
    "check_threads",
    "failures",
    "geweke_z",
]
