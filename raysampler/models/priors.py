"""`contract.priors` by the name that release 0.2.0 gave it."""

from raysampler.contract.priors import InverseGamma, Normal, Uniform

__all__ = ["InverseGamma", "Normal", "Uniform"]
