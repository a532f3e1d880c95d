from raysampler.testing import LIMIT, failures, geweke_z

__all__ = ["LIMIT", "failures", "geweke_z"]
