"""The paper's M1 and M2 (intrinsic CAR) and M4 (hyper-inverse Wishart): y - c'mu is the value of a district's node."""

import heapq
from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.data.design import Design
from raysampler.models.rollcall.kernels.arrays import Evidence
from raysampler.models.rollcall.kernels.nodes import Field, Incidence, Wishart, draw_nodes, draw_regressions
from raysampler.models.rollcall.priors.base import MemberPrior, Step
from raysampler.models.rollcall.priors.conditionals import NodeField
from raysampler.moves.gaussian import draw_normals
from raysampler.spatial.graph import Graph


class _OnGraph(MemberPrior):
    """The nodes of all years form one graph, with density exp(-|F nodes|^2 / 2) for a sparse F."""

    scaled = ("y", "mu", "nodes")
    isotropic = True

    def __init__(self, design: Design, graph: Graph, node_start: np.ndarray, node: np.ndarray) -> None:
        """Year t's nodes start at `node_start[t]`, and `node` is each member's."""
        super().__init__(design)
        self.graph, self.node_start, self.node = graph, node_start, node

    @property
    @abstractmethod
    def pattern(self) -> sparse.csr_array:
        """F's entries."""

    @cached_property
    def sums(self) -> sparse.csr_array:
        """A row of ones for each set of nodes that sums to zero."""
        return sparse.csr_array((0, len(self.graph)))

    @abstractmethod
    def weights(self, state: State) -> np.ndarray:
        """The values of F's entries."""

    def pairs(self, sweep: Sweep) -> np.ndarray:
        """One pair a node, in order of year, as `draw_nodes` takes them. With no sums to keep, each moves alone."""
        return np.column_stack([np.arange(len(self.graph)), np.full(len(self.graph), -1)])

    @cached_property
    def incidence(self) -> Incidence:
        def compress(owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            order = np.argsort(owner, kind="stable")
            return np.searchsorted(owner[order], np.arange(len(self.graph) + 1)), order

        start, entries = compress(self.pattern.indices)
        rows = np.repeat(np.arange(self.pattern.shape[0]), np.diff(self.pattern.indptr))
        return Incidence(self.node_start, *compress(self.node), start, rows[entries], entries)

    def contrasts(self, state: State) -> sparse.csr_array:
        pattern = self.pattern  # copied from, since SciPy may sort a matrix's entries in place
        return sparse.csr_array((self.weights(state), pattern.indices.copy(), pattern.indptr), pattern.shape)

    def centred(self, nodes: np.ndarray) -> np.ndarray:
        return nodes - self.sums.T @ (self.sums @ nodes / np.diff(self.sums.indptr)[:, None])

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """The permitted node values nearest to the members' `values`, weighting members by their votes."""
        weight, totals = self.design.votes.cast + 1.0, np.zeros((len(self.graph), values.shape[1]))
        np.add.at(totals, self.node, weight[:, None] * values)
        return self.centred(totals / np.maximum(np.bincount(self.node, weight, len(totals)), 1)[:, None])

    def draw_eta(self, state: State, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        contrasts, size = self.contrasts(state), len(self.graph)
        roots = self.sums.indices[self.sums.indptr[:-1]]  # tying one node of a set to zero leaves its contrasts alone
        ties = sparse.csr_array((np.full(len(roots), contrasts.data[0] ** 2), (roots, roots)), (size, size))
        noise = contrasts.T @ rng.standard_normal((contrasts.shape[0], len(features)))
        solver = splu(sparse.csc_array(contrasts.T @ contrasts + ties), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        state["nodes"][:, features] = self.centred(solver.solve(noise))
        return state["nodes"][:, features][self.node]

    def settle(self, state: State, eta: np.ndarray, rng: np.random.Generator) -> None:
        design = self.design
        state["nodes"][:] = self.at_nodes(eta)
        for i in design.pinned:  # mu is 0 under the constraint, so a year's feature may change sign
            t, k = design.votes.member_year[i], design.positive[i]
            state["nodes"][self.node_start[t] : self.node_start[t + 1], k] *= np.sign(state["nodes"][self.node[i], k])
        state["y"][:] = design.covariates @ state["mu"] + state["nodes"][self.node]

    def eta_energy(self, state: State, live: np.ndarray) -> tuple[int, np.ndarray]:
        residuals = self.contrasts(state) @ state["nodes"][:, live]
        return len(self.graph) - self.sums.shape[0], np.einsum("rk,rk->k", residuals, residuals)

    def conditional(self, state: State, features: np.ndarray) -> NodeField:
        year = np.repeat(np.arange(self.design.votes.years), np.diff(self.node_start))
        field = NodeField(self.contrasts(state), features, state["nodes"][:, features], self.node, year)
        field.sums = self.sums if self.sums.shape[0] else None
        return field

    def draw_members(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        contrasts, nodes = self.contrasts(state), state["nodes"]
        residuals = np.ascontiguousarray(contrasts @ nodes.take(evidence.live, axis=1))
        given = (sweep.key("y"), self.pairs(sweep), evidence, Field(self.incidence, nodes, contrasts.data, residuals))
        self.move_members(sweep, draw_nodes, self.design.votes.years, *given, y=state["y"], draws=nodes.size)

    def _draw_mu(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        """Each covariate's row twice: with the nodes taking up all of the change that they can, and with none."""
        rng = sweep.rng("structure")
        for c, absorbed in enumerate(self._absorbed.T):
            for step in (-absorbed, np.zeros_like(absorbed)):
                allowed = self._shift_mu(state, evidence, c, step, rng)
                if self.design.triangular:
                    sweep.tally(allowed)

    @cached_property
    def _absorbed(self) -> np.ndarray:
        return self.at_nodes(self.design.covariates)

    def _shift_mu(self, state: State, evidence: Evidence, c: int, step: np.ndarray, rng: np.random.Generator) -> bool:
        """Add a Gibbs amount for each feature to mu[c], and that multiple of `step` to the nodes, if y allows it."""
        (live, group, gram, score), size, contrasts = evidence, len(evidence.live), self.contrasts(state)
        member_step, contrast_step = self.design.covariates[:, c] + step[self.node], contrasts @ step
        precision = np.tensordot(np.bincount(group, member_step**2, len(gram)), gram, 1)[:size, :size]
        precision += (contrast_step @ contrast_step + self.priors.mu_sd**-2) * np.eye(size)
        gradient = (member_step @ score)[:size] - state["mu"][c, live] / self.priors.mu_sd**2
        gradient -= (contrasts.T @ contrast_step @ state["nodes"])[live]
        change = np.zeros(self.design.features)
        change[live] = draw_normals(rng, precision, gradient)
        y = state["y"] + np.outer(member_step, change)
        if allowed := self.design.allows(y):
            state["y"] = y
            state["mu"][c] += change
            state["nodes"] += np.outer(step, change)
            score -= member_step[:, None] * (gram[:, :, :size] @ change[live])[group]
        return allowed


class Car(_OnGraph):
    stored = {"precision": ()}

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """The difference across each edge, and each island's own value."""
        identity = sparse.eye_array(len(self.graph), format="csr")
        first, second = self.graph.pairs()
        return sparse.vstack([identity[first] - identity[second], identity[self.graph.islands]], format="csr")

    @cached_property
    def sums(self) -> sparse.csr_array:
        joined = np.flatnonzero(self.graph.degree > 0)
        labels, sets = np.unique(self.graph.components[joined], return_inverse=True)
        return sparse.csr_array((np.ones(len(joined)), (sets, joined)), (len(labels), len(self.graph)))

    def weights(self, state: State) -> np.ndarray:
        return np.sqrt(state["precision"]) * self.pattern.data

    def pairs(self, sweep: Sweep) -> np.ndarray:
        """Each node of a component with the next in a random ring. Components are numbered in order of year."""
        component = self.graph.components
        order = np.argsort(component + sweep.rng("pairs").random(len(component)) / 2)
        following = np.roll(order, -1)
        ends = np.cumsum(np.bincount(component))
        following[ends - 1] = order[np.append(0, ends[:-1])]
        return np.column_stack([order, np.where(following == order, -1, following)])

    def draw_shared(self, rng: np.random.Generator) -> State:
        nodes = np.zeros((len(self.graph), self.design.features))
        return {"precision": self.priors.precision.draw(rng), "nodes": nodes}

    def settle(self, state: State, eta: np.ndarray, rng: np.random.Generator) -> None:
        super().settle(state, eta, rng)
        state["precision"] = np.array(0.3)

    def structure_steps(self) -> dict[str, Step]:
        return {"mu": self._draw_mu, "precision": self._draw_precision}

    def _draw_precision(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        rank, squares = self.eta_energy({**state, "precision": np.array(1.0)}, evidence.live)
        rng = sweep.rng("precision")
        state["precision"] = self.priors.precision.draw(rng, rank * len(squares) / 2, squares.sum() / 2)


class Graphical(_OnGraph):
    stored = {}

    @cached_property
    def pattern(self) -> sparse.csr_array:
        rows = [[*later, node] for node, later in enumerate(chordal_cover(self.graph))]
        indptr = np.cumsum([0, *map(len, rows)])
        return sparse.csr_array((np.ones(indptr[-1]), np.concatenate(rows), indptr), (len(rows), len(rows)))

    def weights(self, state: State) -> np.ndarray:
        return state["weights"].copy()

    @cached_property
    def _wishart(self) -> Wishart:
        psi = self.priors.psi
        return Wishart(self.node_start, self.pattern.indptr, self.pattern.indices, psi.df, psi.scale)

    def draw_shared(self, rng: np.random.Generator) -> State:
        weights, no_draws = np.empty(self.pattern.nnz), np.zeros((len(self.graph), 0))
        draw_regressions(0, self.design.votes.years, int(rng.integers(2**63)), self._wishart, no_draws, weights)
        return {"weights": weights, "nodes": np.zeros((len(self.graph), self.design.features))}

    def structure_steps(self) -> dict[str, Step]:
        return {"mu": self._draw_mu, "psi": self._draw_psi}

    def _draw_psi(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        years, nodes = self.design.votes.years, state["nodes"].take(evidence.live, axis=1)
        sweep.share(draw_regressions, years, sweep.key("psi"), self._wishart, nodes, state["weights"])


def chordal_cover(graph: Graph) -> list[list[int]]:
    """Each node's neighbours when it is eliminated, taking the node of least degree first and joining those left."""
    around = [set(graph.indices[graph.indptr[v] : graph.indptr[v + 1]].tolist()) for v in range(len(graph))]
    queue, done = sorted((len(others), v) for v, others in enumerate(around)), set()
    while queue:
        degree, v = heapq.heappop(queue)
        if v not in done and degree == len(around[v]):
            done.add(v)
            for other in around[v]:
                around[other] = (around[other] | around[v]) - {v, other}
                heapq.heappush(queue, (len(around[other]), other))
    return [sorted(others) for others in around]
