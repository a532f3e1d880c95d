"""Tiny models that exercise the engine."""

import os
import signal
import time
from pathlib import Path

import numpy as np

from raysampler import Sweep, Variable


class Counter:
    """Every draw names its own chain and sweep, so a misplaced one shows."""

    def __init__(self, width=3, pause=0.0):
        self.width, self.pause = width, pause

    def variables(self):
        return {"place": Variable(("cell",)), "chain_id": Variable(dtype="int64", identified=False)}

    def coords(self):
        return {"cell": [f"{cell:05d}" for cell in range(self.width)], "size": ("cell", np.arange(self.width))}

    def start(self, sweep):
        return {"count": np.zeros((), np.int64), "id": np.array(sweep.rng("id").integers(2**40))}

    def sweep(self, state, sweep):
        state["count"] += 1
        time.sleep(self.pause)

    def record(self, state, sweep, names):
        return {"place": state["count"] + np.arange(self.width) / self.width, "chain_id": state["id"]}


class Autoregression:
    """Standard normals that each sweep moves a little."""

    def __init__(self, memory=0.5, width=4, pause=0.0):
        self.memory, self.width, self.pause = memory, width, pause

    def variables(self):
        return {
            "x": Variable(("cell",)),
            "total": Variable(),
            "label": Variable(identified=False),
            "energy": Variable(group="sample_stats"),
            "y": Variable(("cell",), group="log_likelihood", optional=True),
        }

    def coords(self):
        return {"cell": np.arange(self.width)}

    def start(self, sweep):
        return {"x": 3 * sweep.rng("x").normal(size=self.width), "label": sweep.rng("label").normal(size=())}

    def sweep(self, state, sweep):
        state["x"] = self.memory * state["x"] + np.sqrt(1 - self.memory**2) * sweep.rng("x").normal(size=self.width)
        if self.pause:
            time.sleep(self.pause)

    def record(self, state, sweep, names):
        x = state["x"]
        return {"x": x, "total": x.sum(), "label": state["label"], "energy": x @ x, "y": -0.5 * x**2}


class Faulty(Autoregression):
    """Goes wrong at one sweep: every time, or just once if it can leave a `marker` file."""

    def __init__(self, fault, at, marker=None, **keys):
        super().__init__(**keys)
        self.fault, self.at, self.marker, self.driver = fault, at, marker, os.getpid()

    def sweep(self, state, sweep):
        if sweep.index == self.at and not (self.marker and Path(self.marker).exists()):
            if self.marker:
                Path(self.marker).touch()
            if self.fault == "raise":
                raise ArithmeticError("the matrix is singular")
            if self.fault == "nan":
                state["x"][0] = np.nan
            if self.fault == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            if self.fault == "hang":
                time.sleep(3600)
            if isinstance(self.fault, signal.Signals):
                os.kill(self.driver, self.fault)
        super().sweep(state, sweep)


class Interrupting(Autoregression):
    """Presses Ctrl-C at one sweep of one chain."""

    def __init__(self, chain, at, seed):
        super().__init__()
        self.key = Sweep(seed, chain, at).key("x")

    def sweep(self, state, sweep):
        if sweep.key("x") == self.key:
            signal.raise_signal(signal.SIGINT)
        super().sweep(state, sweep)


class TwoModes:
    """A random walk on an even mixture of two unit normals that are `gap` apart."""

    def __init__(self, gap):
        self.gap = gap

    def variables(self):
        return {"x": Variable(), "origin": Variable(identified=False)}

    def coords(self):
        return {}

    def start(self, sweep):
        x = sweep.rng("x").normal(size=()) * (1 + self.gap / 2)
        return {"x": x, "origin": x}

    def sweep(self, state, sweep):
        sweep.step("walk", self.walk, state, sweep)

    def walk(self, state, sweep):
        rng = sweep.rng("x")
        both = state["x"] + np.array([0, 2.4 * rng.normal()])
        old, new = np.logaddexp(-((both - self.gap / 2) ** 2) / 2, -((both + self.gap / 2) ** 2) / 2)
        sweep.tally(accepted := int(np.log(rng.random()) < new - old))
        state["x"] = both[accepted]

    def record(self, state, sweep, names):
        return state


class Aliased(Autoregression):
    """Its state has one array under two names, views into it, and a plain number."""

    def start(self, sweep):
        whole = sweep.rng("x").normal(size=(self.width, 2))
        return {"whole": whole, "again": whole, "x": whole[:, 1], "reversed": whole[::-1, 0], "label": 0.1} | {
            "rows": [np.ones(2), np.ones(2)]
        }

    def sweep(self, state, sweep):
        state["again"] += sweep.rng("x").normal(size=(self.width, 2))
        state["x"] += state["reversed"]
        state["whole"] *= 0.25 * state["rows"][1].sum()
        state["label"] = float(np.float32(1.1) * state["label"] + 0.01) % 1
