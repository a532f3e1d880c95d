"""What the priors on the members' features have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.data.design import Design
from raysampler.models.rollcall.kernels.arrays import Evidence, Members
from raysampler.models.rollcall.priors.conditionals import Conditional

Step = Callable[[State, Evidence, Sweep], None]


class MemberPrior(ABC):
    """A prior on y (member, feature), which the state holds before b or the triangular mask is applied.

    Updates see only the live features. The others have no likelihood, so they are integrated out, and drawn again
    from the prior just before they may be switched on. A move that breaks the triangular constraint is rejected.
    """

    stored: ClassVar[dict[str, tuple[str, ...]]]
    """The hyperparameters that are recorded, other than mu, with their dimensions."""
    scaled: ClassVar[tuple[str, ...]]
    """The state's arrays that scale with y. Their last axis is the feature."""
    isotropic: ClassVar[bool] = False
    """Whether the prior is unchanged when the features of those arrays are rotated."""
    along_lineages: ClassVar[bool] = False
    """Whether y can move alone, under a `conditional` that is an autoregression."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.priors = design.priors

    def draw(self, rng: np.random.Generator) -> State:
        """Everything from the prior, without the triangular constraint."""
        members, covariates = self.design.covariates.shape
        state = {"y": np.zeros((members, self.design.features)), "mu": np.zeros((covariates, self.design.features))}
        state |= self.draw_shared(rng)
        self.redraw(state, np.arange(self.design.features), rng)
        return state

    def redraw(self, state: State, features: np.ndarray, rng: np.random.Generator) -> None:
        """These features from the prior, given what the features share."""
        state["mu"][:, features] = rng.normal(0, self.priors.mu_sd, (len(state["mu"]), len(features)))
        state["y"][:, features] = self.design.covariates @ state["mu"][:, features]
        state["y"][:, features] += self.draw_eta(state, features, rng)

    def start(self, y: np.ndarray, rng: np.random.Generator) -> State:
        """A state whose y is near the one given."""
        covariates = self.design.covariates
        state = self.draw(rng)
        state["y"] = y
        state["mu"] = np.linalg.solve(covariates.T @ covariates + np.eye(covariates.shape[1]), covariates.T @ y)
        if self.design.triangular:
            state["mu"][:] = 0
        self.settle(state, y - covariates @ state["mu"], rng)
        return state

    def energy(self, state: State, live: np.ndarray) -> tuple[int, np.ndarray]:
        """The number of one feature's free scaled values, and each live feature's Gaussian quadratic form."""
        count, squares = self.eta_energy(state, live)
        return count + len(state["mu"]), squares + (state["mu"][:, live] ** 2).sum(0) / self.priors.mu_sd**2

    @abstractmethod
    def draw_shared(self, rng: np.random.Generator) -> State:
        """The hyperparameters that features share, from the prior, and room for those of each feature."""

    @abstractmethod
    def draw_eta(self, state: State, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw these features' own hyperparameters into the state, and return their y - c'mu."""

    @abstractmethod
    def settle(self, state: State, eta: np.ndarray, rng: np.random.Generator) -> None:
        """Make the state consistent with a y - c'mu as near to `eta` as the prior allows."""

    @abstractmethod
    def eta_energy(self, state: State, live: np.ndarray) -> tuple[int, np.ndarray]:
        """`energy`, less mu."""

    @abstractmethod
    def conditional(self, state: State, features: np.ndarray) -> Conditional:
        """The density of these features of y given the rest of the state. It has no features if y cannot move alone."""

    @abstractmethod
    def draw_members(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        """Update y."""

    @abstractmethod
    def structure_steps(self) -> dict[str, Step]:
        """The updates of mu and the hyperparameters, by name and in order."""

    def move_members(
        self, sweep: Sweep, kernel: Callable[..., None], blocks: int, *given: Any, y: np.ndarray, draws: float
    ) -> None:
        """Share a kernel whose last argument is `Members`. Under the triangular constraint, `draws` are proposals."""
        members = Members(y, self.design.positive, np.zeros(blocks, np.int64))
        sweep.share(kernel, blocks, *given, members)
        if self.design.triangular:
            sweep.tally(draws - members.refused.sum(), draws)

    def record(self, state: State) -> State:
        return {name: state[name] for name in self.stored}
