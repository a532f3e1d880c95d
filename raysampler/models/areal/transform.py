"""The scale on which skewed outcomes are modelled, and the way back."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Transform:
    """`offset` is added to each outcome before a logarithm. It broadcasts against the values given."""

    name: str
    offset: Any

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log(y + self.offset) if self.name == "log" else np.sqrt(y) if self.name == "sqrt" else y

    def back(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z) - self.offset if self.name == "log" else z**2 if self.name == "sqrt" else z

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """log d forward(y) / dy, which is infinite for the square root of 0."""
        with np.errstate(divide="ignore"):
            return -self.forward(y) if self.name == "log" else -np.log(4 * y) / 2 if self.name == "sqrt" else 0 * y

    def mean(self, mu: Any, variance: Any) -> Any:
        """The mean in original units of units that are N(mu, variance) on the model's scale."""
        if self.name == "log":
            return np.exp(mu + variance / 2) - self.offset
        return mu**2 + variance if self.name == "sqrt" else mu

    def smeared_mean(self, mu: Any, shift: Any, spread: Any) -> Any:
        """The same for any residuals, from their mean `shift`, and the mean exponential or square of the rest."""
        return np.exp(mu + shift) * spread - self.offset if self.name == "log" else (mu + shift) ** 2 + spread


def default_offset(y: np.ndarray) -> np.ndarray:
    """Nothing for an outcome without zeros, and otherwise its mean, which keeps zeros from becoming outliers."""
    return np.where((y == 0).any(axis=0), np.nanmean(y, axis=0), 0.0)
