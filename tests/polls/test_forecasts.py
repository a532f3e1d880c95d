"""Forecasts against brute force, and the commands on runs of several parties."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import raysampler as rs
from raysampler.analysis.fitting import fit
from raysampler.cli.main import app
from raysampler.engine.sampling import Sampling
from raysampler.models.polls import Polls, forecast, outcome_draws
from raysampler.models.polls.seats import highest_averages
from tests.polls.cases import one_series, party_keys, run_of, small_keys, with_everything

SEATS = np.array([5, 3, 4, 1])


def one_by_one(votes, seats, divisors):
    quotients = sorted(
        ((vote / divisor, party) for party, vote in enumerate(votes) for divisor in divisors), reverse=True
    )
    return np.bincount([party for _, party in quotients[:seats]], minlength=len(votes))


@pytest.mark.parametrize("seats", [1, 2, 7, 349])
@pytest.mark.parametrize(
    "allocation, first, step", [("dhondt", 1, 1), ("sainte_lague", 1, 2), ("sainte_lague", 1.4, 2)]
)
def test_seats_go_to_the_highest_quotients(seats, allocation, first, step):
    votes = np.random.default_rng(0).dirichlet([0.5] * 6, 40) * [1, 1, 1, 1, 1, 0]
    divisors = [first, *(1 + step * np.arange(1, seats))]
    assert highest_averages(votes, seats, allocation, first).tolist() == [
        one_by_one(v, seats, divisors).tolist() for v in votes
    ]


def within_error(chance, events, simulations=20_000):
    """Both are means of simulations, so they agree within 5 standard errors, and one event too rare to be seen."""
    error = np.std(events, axis=0) * np.sqrt(1 / len(events) + 1 / simulations)
    assert (np.abs(np.asarray(chance) - np.mean(events, axis=0)) <= 5 * error + np.max(events) / len(events)).all()


@pytest.fixture(scope="module")
def two_sided():
    model = Polls(**small_keys() | {"units": small_keys()["units"].assign(seats=SEATS)})
    last = np.random.default_rng(0).normal([0.52, 0.51, 0.48, 0.53], 0.01, (2, 200, 4))
    return run_of(model, final_support=last), last.reshape(-1, 4)


@pytest.mark.parametrize("given", [{}, {"unit1": "other"}, {"unit1": "other", "unit3": "support"}])
def test_conditional_forecasts_match_brute_force(two_sided, given):
    (run, last), rng = two_sided, np.random.default_rng(1)
    covariance = 0.025**2 * run["constant_data"]["polling_error_correlation"].to_numpy()
    shares = rng.choice(last, 60_000) + rng.multivariate_normal(np.zeros(4), covariance, 60_000)
    holds = np.ones(len(shares), bool)
    for unit, winner in given.items():
        holds &= (shares[:, int(unit[-1]) - 1] > 0.5) == (winner == "support")
    shares, outcome = shares[holds], forecast(run, given=given)
    seats, tipping = (shares > 0.5) @ SEATS, []
    for share, won in zip(shares[:5000], seats, strict=False):
        safest = sorted(range(4), key=share.__getitem__, reverse=bool(won >= 7))
        tipping.append(next(unit for count, unit in enumerate(safest, 1) if SEATS[safest[:count]].sum() >= 7))
    within_error(outcome.attrs.get("given_probability", 1), holds)
    within_error(outcome["share"], shares)
    within_error(outcome["win_probability"], shares > 0.5)
    within_error(outcome["expected_seats"], seats)
    within_error(outcome["majority_probability"], seats >= 7)
    within_error(outcome["tipping_probability"], np.eye(4)[tipping])
    draws = outcome_draws(run, given=given)
    assert (draws["seats"] >= 7).mean() == pytest.approx(outcome["majority_probability"].item())
    assert all((draws["winner"].sel(unit=unit) == winner).all() for unit, winner in given.items())


@pytest.mark.parametrize(
    "options, message",
    [
        ({"given": {"unit9": "other"}}, "no unit 'unit9'"),
        ({"given": {"unit1": "green"}}, "no party or side 'green'"),
        ({"given": {"unit4": "other"}, "polling_error": 0}, "too few"),
        ({"seats": 10}, "single series"),
        ({"allocation": "hare"}, "no allocation 'hare'"),
    ],
)
def test_impossible_forecasts_are_refused(two_sided, options, message):
    with pytest.raises(rs.InputError, match=message):
        forecast(two_sided[0], **options)


@pytest.mark.parametrize("allocation", ["winner", "dhondt"])
def test_party_forecasts_match_brute_force(allocation):
    keys, rng = party_keys(units=2), np.random.default_rng(0)
    keys |= {"units": keys["units"].assign(seats=[6, 3], voters=[2, 1]), "allocation": allocation, "threshold": 0.2}
    last = np.array([[0.35, 0.33, 0.22, 0.1], [0.33, 0.37, 0.18, 0.12]])
    run = run_of(Polls(**keys, coalitions={"pact": "party2+party3"}), final_support=np.tile(last, (1, 8, 1, 1)))
    between = run["constant_data"]["polling_error_correlation"].to_numpy()
    free = rng.multivariate_normal([0, 0], between, (8000, 4)).transpose(0, 2, 1) * 0.05 * np.sqrt(last)
    shares = last + free - last * free.sum(-1, keepdims=True)
    assert np.cov(shares[:, 0].T) == pytest.approx(0.05**2 * (np.diag(last[0]) - np.outer(last[0], last[0])), abs=4e-5)
    shares = shares[shares[:, 1, :3].argmax(1) == 1]
    national = (2 * shares[:, 0] + shares[:, 1]) / 3
    passed = (national >= 0.2) & [True, True, True, False]
    seats = np.array(
        [
            sum(
                count * np.eye(4)[votes.argmax()] if allocation == "winner" else one_by_one(votes, count, range(1, 7))
                for votes, count in zip(share * eligible, (6, 3), strict=True)
            )
            for share, eligible in zip(shares, passed, strict=True)
        ]
    )
    outcome = forecast(run, given={"unit2": "party2"})
    within_error(outcome["share"], shares)
    within_error(outcome["national_win_probability"], np.eye(4)[national[:, :3].argmax(1)])
    within_error(outcome["threshold_probability"], passed)
    within_error(outcome["expected_seats"], seats)
    within_error(outcome["coalition_majority_probability"], seats[:, 1:3].sum(1) >= 5)
    assert outcome["share"].sum("party").to_numpy() == pytest.approx(1)


@pytest.mark.parametrize(
    "keys, sd, cautioned",
    [(small_keys(), 0.11, 1), (small_keys(), 0.01, 0), (party_keys(), [0.01, 0.11, 0.01, 0.01], 1)],
)
def test_a_large_non_sampling_error_is_a_caution(keys, sd, cautioned):
    lines = Polls.cautions(run_of(Polls(**keys), extra_sd=np.array([[sd]])))
    assert len(lines) == cautioned and all("Do not trust" in line for line in lines)


def command(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize(
    "keys",
    [
        one_series(party_keys())
        | {
            "seats": 30,
            "allocation": "sainte_lague",
            "house_drift": True,
            "campaign_days": 3,
            "polling_error": {"lasting": 0.01},
        },
        pytest.param(with_everything(party_keys()) | {"allocation": "winner"}, marks=pytest.mark.long),
        pytest.param(one_series(small_keys()), marks=pytest.mark.long),
    ],
)
def test_a_stored_run_resumes_and_gives_every_table_and_figure(tmp_path, keys):
    model, store, options = Polls(**keys), tmp_path / "run", {"ray": False, "progress": False}
    rs.sample(model, store, chains=2, warmup=3, draws=4, log_likelihood=True, **options)
    run = rs.resume(store, draws=8, **options)
    pact = {"coalitions": {"pact": ["party1", "party3"]}}
    for name in model.result_tables(run):
        assert len(rs.table(run, name, **pact if name == "coalitions" else {}))
    daily = rs.table(run, "support")
    assert daily["median"][: len(daily) // 4].tolist() == pytest.approx(
        run["posterior"]["support"].median(["chain", "draw"]).values.ravel()[: len(daily) // 4]
    )
    assert 0 < len(model.headline(run)) <= 15 and rs.posterior_predictive(run, draws=4)["p_value"].notnull().all()
    page = rs.report(run, tmp_path / "report.html").read_text()
    assert "Not shown" not in page and page.index("The forecast") < page.index("Trends")
    if "party" in daily:
        assert "pact" in command("table", store, "headline", "--coalitions", "pact=party1+party3", "--threshold", 0.2)


def test_parties_are_validated_on_the_shares_that_polls_report():
    model = Polls(**party_keys(polls=60, days=20), house_drift=True, polling_error={"lasting": 0.01})
    result = rs.validate(model, folds=1, share=0.3, ray=False, chains=1, warmup=10, draws=30)
    rows = result.predictions
    assert rows["group"].value_counts().is_monotonic_decreasing and rows["group"].nunique() == 3
    assert (rows[["predicted", "baseline"]].sub(rows["actual"], axis=0).abs() < 0.06).all(axis=None)


def test_a_backtest_is_the_fit_of_each_days_polls():
    keys, sampling = small_keys(days=20, polls=60), {"chains": 2, "warmup": 5, "draws": 10}
    result = rs.backtest(Polls(**keys), ["2030-06-15", pd.Timestamp("2030-06-08")], ray=False, **sampling)
    assert result.fits.index.day.tolist() == [8, 15] and "did not converge" in repr(result)
    early = Polls(**keys | {"polls": keys["polls"][keys["polls"]["date"] <= "2030-06-08"]})
    expected = fit(early, Sampling(**sampling), ["support"])[0]["support"].isel(time=-1, unit=0).mean().item()
    assert result.forecasts.set_index(["as_of", "quantity"])["mean"]["2030-06-08", "share in unit1"] == pytest.approx(
        expected
    )
    for days, message in (["2030-05-01"], "before start"), (["soon"], "not a date"), ([], "at least one day"):
        with pytest.raises(rs.InputError, match=message):
            rs.backtest(Polls(**keys), days, ray=False)


def test_the_backtest_command_writes_a_table_and_a_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("simulate", "polls", "in", "--units", 2, "--days", 20, "--polls", 60, "--parties", 2)
    short = ["--no-ray", "--chains", 2, "--warmup", 2, "--draws", 4]
    shown = command("backtest", "in/run.toml", "--days", "2030-06-10,2030-06-18", "--csv", "moved.csv", *short)
    assert "share of party1" in shown and pd.read_csv("moved.csv")["as_of"].nunique() == 2
    assert (tmp_path / "run-backtest.png").read_bytes().startswith(b"\x89PNG")
