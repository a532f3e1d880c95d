"""`contract.plan` by the name that release 0.2.0 gave it."""

from raysampler.contract.plan import Late, Latest, Plan

__all__ = ["Late", "Latest", "Plan"]
