"""The names that release 0.2.0 had here."""

from raysampler.contract.model import Draw, Model, State, Sweep, Variable

__all__ = ["Draw", "Model", "State", "Sweep", "Variable"]
