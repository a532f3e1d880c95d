"""Each demo's tables, saved again in other forms, give the same draws bit for bit."""

import gzip
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import raysampler
from raysampler.engine.memory import sample_in_memory
from raysampler.engine.runfile import read_run_file
from raysampler.engine.sampling import Sampling
from raysampler.models.registry import KINDS, model_class

DEMOS = Path(raysampler.__file__).parent / "models"


def typed(path):
    """As pandas reads it, so ids lose their leading zeros, except in the table that gives the areas their labels."""
    return pd.read_csv(path, dtype={"fips": str} if path.stem == "counties" else None)


def encoded(encode):
    return lambda path, copy: copy.write_bytes(encode(path.read_text("utf-8")))


FORMS = {
    "bom.csv": encoded(lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")),
    "utf16.csv": encoded(lambda text: text.encode("utf-16")),
    "title.csv": encoded(lambda text: f"Table 1: exported data\n\n{text}".encode()),
    "packed.csv.gz": encoded(lambda text: gzip.compress(text.encode(), 1)),
    "semicolons.csv": lambda path, copy: typed(path).to_csv(copy, sep=";", decimal=",", index=False),
    "typed.parquet": lambda path, copy: typed(path).to_parquet(copy),
    "book.xlsx": lambda path, copy: typed(path).to_excel(copy, index=False),
}


def tables(kind):
    keys = read_run_file(DEMOS / kind / "demo").model_keys
    found = {key: Path(keys[key]) for key in model_class(kind).sources if str(keys.get(key)).endswith(".csv")}
    assert len(found) > 1
    return found


def draws(kind, **sources):
    model = model_class(kind)(**read_run_file(DEMOS / kind / "demo").model_keys | sources)
    posterior = sample_in_memory(model, Sampling(chains=1, warmup=0, draws=2, seed=1))
    return {name: variable.to_numpy().tobytes() for name, variable in posterior.items()}


reference = cache(draws)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_resaved_files(kind, form, tmp_path):
    copies = {}
    for key, path in tables(kind).items():
        copies[key] = tmp_path / f"{key}_{form}"
        FORMS[form](path, copies[key])
    assert draws(kind, **copies) == reference(kind)


@pytest.mark.parametrize("kind", KINDS)
def test_data_frames(kind):
    assert draws(kind, **{key: typed(path) for key, path in tables(kind).items()}) == reference(kind)


def test_the_order_and_direction_of_a_graphs_rows_do_not_matter_but_its_links_do(tmp_path):
    pairs = typed(tables("areal")["adjacency"]).sample(frac=1, random_state=1)
    pairs.iloc[::2] = pairs.iloc[::2, ::-1].to_numpy()
    pairs.to_csv(tmp_path / "shuffled.csv", index=False)
    assert draws("areal", adjacency=tmp_path / "shuffled.csv") == reference("areal")
    assert draws("areal", adjacency=pairs.iloc[1:]) != reference("areal")
