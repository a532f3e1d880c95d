"""Shows a run as it goes: live bars on a terminal, plain lines elsewhere."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, TextColumn, TimeRemainingColumn
from rich.progress import Progress as Bars
from rich.table import Table
from rich.text import Text

from raysampler.diagnostics.verdict import Verdict
from raysampler.engine.origin import reworded
from raysampler.engine.progress import Progress
from raysampler.engine.sampling import Sampling

MAX_BARS = 16
SLOW_START_SECONDS = 10


def stage(sampling: Sampling, sweeps: int) -> str:
    """Where a chain stands."""
    if sweeps == 0:
        return "starting"
    if sweeps < sampling.warmup:
        return f"warm-up {sweeps:,}/{sampling.warmup:,}"
    return f"draw {min(sampling.draws_after(sweeps), sampling.draws):,}/{sampling.draws:,}"


def verdict_text(verdict: Verdict, store: str, attrs: Mapping[str, Any]) -> str:
    return reworded("\n".join(verdict.lines(store)), attrs)


def steps_table(progress: Progress) -> Table:
    table = Table("step", box=None, pad_edge=False)
    table.add_column("share of time", justify="right")
    table.add_column("accepted", justify="right")
    for name, (share, rate) in progress.step_rates().iterrows():
        table.add_row(Text(str(name)), f"{share:.1%}", f"{rate:.0%}" if rate == rate else "exact")
    return table


def estimates_table(progress: Progress) -> Table:
    table = Table("variable", box=None, pad_edge=False)
    table.add_column("split R-hat", justify="right")
    table.add_column("ESS", justify="right")
    for name, estimate in progress.estimates.items():
        table.add_row(Text(name), f"{estimate.rhat:.3f}", f"{estimate.ess:,.0f}")
    return table


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """A reader that has gone, such as `head`, is no reason to stop sampling."""
        self.quiet = True


class Display:
    def __init__(self, sampling: Sampling, shown: bool) -> None:
        self.sampling = sampling
        self.console = _Console(stderr=True, quiet=not shown, markup=False, highlight=False)
        columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[stage]}")
        self.bars = Bars(*columns, TimeRemainingColumn(), console=self.console)
        self.live: Live | None = None
        self.started = self.printed = time.monotonic()
        self.start_explained = False

    @contextmanager
    def running(self) -> Iterator[None]:
        if not self.console.is_terminal:
            yield
            return
        for chain in range(min(self.sampling.chains, MAX_BARS)):
            self.bars.add_task(f"chain {chain}", total=self.sampling.sweeps_for(self.sampling.draws), stage="starting")
        with Live(console=self.console, refresh_per_second=2) as self.live:
            yield

    def notice(self, text: str) -> None:
        self.console.print(text, soft_wrap=True)

    def update(self, progress: Progress) -> None:
        now = time.monotonic()
        elapsed = now - self.started
        if elapsed > SLOW_START_SECONDS and not self.start_explained:
            self.start_explained = True
            if not any(chain.sweeps for chain in progress.chains):
                self.notice("A model's first run compiles its kernels, which can take a minute. Later runs reuse them.")
        if self.live:
            for task, chain in zip(self.bars.task_ids, progress.chains, strict=False):
                self.bars.update(task, completed=chain.sweeps, stage=stage(self.sampling, chain.sweeps))
            table = [estimates_table(progress)] if progress.estimates else []
            self.live.update(Group(self.bars, *table, f"{progress.phase}, {elapsed:.0f} s"))
        elif now - self.printed > min(max(5, elapsed / 10), 300) or progress.phase == "finished":
            self.printed = now
            sweeps = [chain.sweeps for chain in progress.chains]
            shown = sweeps if len(sweeps) <= 8 else [min(sweeps), max(sweeps)]
            stages = (", " if shown is sweeps else " to ").join(stage(self.sampling, each) for each in shown)
            self.notice(f"[{elapsed:4.0f} s] {stages}; {progress.worst()}")
