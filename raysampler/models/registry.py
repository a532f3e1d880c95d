"""The built-in kinds."""

from raysampler.contract.registry import kinds, model_class

KINDS = kinds(built_in=True)
__all__ = ["KINDS", "model_class"]
