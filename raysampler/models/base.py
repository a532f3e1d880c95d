"""The names that release 0.2.0 had here."""

from raysampler.contract.base import ModelSettings
from raysampler.contract.base import RunFileModel as BuiltinModel
from raysampler.contract.capabilities import Fold, Inputs, Simulation

__all__ = ["BuiltinModel", "Fold", "Inputs", "ModelSettings", "Simulation"]
