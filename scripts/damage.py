"""Deletes, truncates, swaps or rolls back one object of a store at random, again and again.

Every command must then give the right answer or one clear message, and a repair must bring back the very same run.

usage: python -m scripts.damage [--rounds 500] [--seed 0] [--s3]      from the top of the checkout
"""

import argparse
import hashlib
import io
import os
import random
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import typer

import raysampler as rs
from raysampler.cli.main import app
from raysampler.models.registry import KINDS, model_class
from raysampler.store import layout
from raysampler.store.objects import Place, locate
from tests.cluster.hosts import free_port, s3_variables
from tests.support.processes import REPOSITORY, started, wait_for

EARLIER, DRAWS, LONGER = 5, 10, 12
FAULTS = ("delete", "truncate", "swap", "roll back")
COMMAND = typer.main.get_command(app)


def command(*words: object) -> tuple[bool, str]:
    """Whether it succeeded, and what it said. Any other error than a message for the user is passed on."""
    with redirect_stdout(io.StringIO()) as said, redirect_stderr(io.StringIO()):
        try:
            COMMAND.main(list(map(str, words)), standalone_mode=False)
        except (rs.InputError, rs.SamplingError) as error:
            return False, str(error)
    return True, said.getvalue()


def content(place: Place) -> dict[str, bytes]:
    keys = sorted(key for key, _ in place.sizes() if "/writer" not in key)
    return dict(zip(keys, place.get_all(keys), strict=True))


def draws_of(store: str) -> str:
    total = hashlib.sha256()
    for _, group in sorted(rs.open_run(store).compute().children.items()):
        for _, values in sorted(group.variables.items()):
            total.update(values.to_numpy().tobytes())
    return total.hexdigest()


class Case:
    """A small run of one model, with several chunks a chain, and what each command says of it undamaged."""

    def __init__(self, kind: str, store: str, scratch: Path, reports: bool) -> None:
        self.store, self.place, self.scratch = store, locate(store), scratch
        model = model_class(kind).from_inputs(model_class(kind).calibration_case(np.random.default_rng(0))[0].inputs)
        with mock.patch.multiple(layout, CHUNK_BYTES=2048, REWRITE_BYTES=2048), redirect_stderr(io.StringIO()):
            rs.sample(model, store, chains=2, warmup=4, draws=EARLIER, ray=False)
        self.earlier = content(self.place)
        command("resume", store, f"--draws={DRAWS}", "--no-ray")
        self.whole, self.draws = content(self.place), draws_of(store)
        self.answers = {name: self.ask(name) for name in ["status", "summary", "export"] + ["report"] * reports}
        assert all(done for done, _ in self.answers.values()), self.answers
        command("resume", store, f"--draws={LONGER}", "--no-ray")
        self.longer = draws_of(store)

    def ask(self, name: str) -> tuple[bool, str]:
        output = self.scratch / {"export": "out.csv", "report": "out.html"}.get(name, "")
        done, said = command(name, self.store, *["-o", output] * (output != self.scratch))
        if done and name == "report":  # its figures and estimates; the rest tells of the progress file too
            return done, "".join(re.findall(r'<img[^>]*>|<td class="n[^<]*', output.read_text())[:3])
        return done, output.read_text() if done and name == "export" else said

    def damage(self, fault: str, rng: random.Random) -> list[str]:
        """Go back to the whole store, with one fault. The objects that it touched are returned."""
        changed = [key for key in self.earlier if self.earlier[key] != self.whole.get(key, self.earlier[key])]
        keys = changed if fault == "roll back" else list(self.whole)
        # Draws and labels far outnumber the rest, so the kind of object is chosen first.
        sorts = {key: re.sub(r"^(?!raysampler)\w+/\w+/|\d+/?", "*", key).strip("*") for key in keys}
        sort = rng.choice(sorted(set(sorts.values())) + ["c/"] * 4)
        key = rng.choice([key for key in keys if sorts[key] == sort] or keys)
        wanted, touched = dict(self.whole), [key]
        if fault == "delete":
            del wanted[key]
        elif fault == "truncate":
            wanted[key] = wanted[key][: rng.randrange(len(wanted[key]))]
        elif fault == "roll back":
            wanted[key] = self.earlier[key]
        else:
            others = [other for other in keys if self.whole[other] != self.whole[key]]
            twins = [other for other in others if re.sub(r"\d+", "", other) == re.sub(r"\d+", "", key)]
            alike = [other for other in others if sorts[other] == sorts[key]]
            touched.append(other := rng.choice((twins if rng.random() < 0.7 else []) or alike or others))
            wanted[key], wanted[other] = wanted[other], wanted[key]
        now = content(self.place)
        self.place.remove([key for key in now if key not in wanted])
        self.place.put_all({key: data for key, data in wanted.items() if now.get(key) != data})
        return touched

    def check(self, touched: list[str], slow: bool) -> Counter:
        outcomes: Counter = Counter()
        for name, expected in self.answers.items():
            if name != "report" or slow:
                done, said = self.ask(name)
                assert self.is_right(name, said, expected[1], touched) if done else self.is_clear(said), (name, said)
                outcomes[name, "answered" if done else "refused"] += 1
        with suppress(rs.InputError):
            assert draws_of(self.store) == self.draws
        done, said = command("verify", self.store)
        assert not done and any(key in said for key in touched), said
        done, said = command("resume", self.store, "--no-ray")
        assert draws_of(self.store) == self.draws if done else self.is_clear(said), said
        outcomes["resume", "answered" if done else "refused"] += 1
        for words in (["verify", "--repair"], ["resume", f"--draws={LONGER}", "--no-ray"]):
            done, said = command(words[0], self.store, *words[1:])
            assert done, (words, said)
        assert draws_of(self.store) == self.longer
        return outcomes

    def is_clear(self, said: str) -> bool:
        return "is damaged" in said and "--repair" in said

    def is_right(self, name: str, said: str, expected: str, touched: list[str]) -> bool:
        if name == "status" and "raysampler/progress.json" in touched:
            return f"{DRAWS} draws a chain" in said and "progress file is lost" in said
        return said == expected


def run(rounds: int, seed: int, base: str, scratch: Path, reports: int, kinds: Sequence[str] = KINDS) -> Counter:
    """`base` is a folder or a bucket. One round in `reports`, if not 0, also asks for the report, which is slow."""
    cases = [Case(kind, f"{base}/{kind}.zarr", scratch, reports > 0) for kind in kinds]
    rng, outcomes = random.Random(seed), Counter()
    for number in range(rounds):
        case, fault = cases[number % len(cases)], FAULTS[(number + number // len(FAULTS)) % len(FAULTS)]
        touched = case.damage(fault, rng)
        try:
            outcomes += case.check(touched, slow=bool(reports) and number % reports == reports - 1) + Counter(
                [(fault, "repaired")]
            )
        except Exception as error:
            error.add_note(f"In round {number}: {fault} {touched} of {case.store}")
            raise
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--s3", action="store_true", help="on a mock S3 instead of a folder")
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if options.s3:
            port = free_port()
            server = [sys.executable, REPOSITORY / "tests/cluster/s3_server.py", "127.0.0.1", port, folder]
            stack.enter_context(started(server))
            os.environ |= s3_variables(f"http://127.0.0.1:{port}") | {"AWS_EC2_METADATA_DISABLED": "true"}
            wait_for((folder / "s3.log").exists)
        outcomes = run(options.rounds, options.seed, "s3://draws" if options.s3 else str(folder), folder, reports=25)
    for (what, outcome), count in sorted(outcomes.items()):
        print(f"{what:10} {outcome:9} {count:4}")


if __name__ == "__main__":
    main()
