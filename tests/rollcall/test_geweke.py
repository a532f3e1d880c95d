"""Every prior keeps the joint distribution, with and without the triangular constraint; broken samplers do not."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_ndtr

from raysampler.contract.model import Sweep
from raysampler.contract.priors import Gamma
from raysampler.models.rollcall import joint, spikes
from raysampler.models.rollcall.collapsed import TYPICAL
from raysampler.models.rollcall.jumps import choice, guess, moves
from raysampler.models.rollcall.likelihood import Likelihood
from raysampler.models.rollcall.priors import conditionals, dynamic, stick_breaking
from raysampler.models.rollcall.sweep import Sampler
from raysampler.testing import failures, geweke_z
from tests.rollcall import small

# Unequal values, so that a prior read in the wrong place shows; light tails, so that chains move.
PRIORS = {
    "pi_alpha": {"a": 2, "b": 3},
    "pi_beta": {"a": 3, "b": 2},
    "lambda_alpha": {"shape": 4, "rate": 5},
    "lambda_beta": {"shape": 5, "rate": 3},
    "buffet_concentration": 2.5,
    "mu_sd": 0.7,
    "atom_sd": 1.2,
    "ar_sd": 0.8,
    "first_variance": 0.6,
    "sigma2_eta": {"shape": 4, "scale": 1},
    "step_variance": {"shape": 3, "scale": 0.8},
    "precision": {"shape": 4, "rate": 3},
    "gamma_u": {"shape": 3, "rate": 8},
    "gamma_w": {"shape": 4, "rate": 7},
    "bandwidths": {"low": 0.2, "high": 2, "count": 3},
    "psi": {"df": 6, "scale": 3},
}
SHARED = ("pi_alpha", "lambda_alpha", "pi_beta", "lambda_beta", "precision", "sigma2_eta", "gamma_w", "step_variance")


def scores(prior, identify="align", chains=150, sweeps=12, steps=Sampler.sweep, test=geweke_z, **keys):
    years = 2 if identify == "triangular" else 3
    model = small.model(prior, years, **{"identify": identify, "priors": PRIORS, "hamiltonian_period": 0, **keys})
    sampler, design, votes = model._sampler, model._design, model._votes
    sampler.structure_period = sampler.switch_period = 1
    cast = np.flatnonzero(votes.signs)
    member, rollcall = votes.pair(cast)

    some = sampler.draw_prior(np.random.default_rng(9)) | {"b": np.ones(design.features, bool)}
    typical = dict(zip(TYPICAL, sampler.collapsed.rows(some), strict=True)) | {joint.STEP: np.array(0.3)}
    if sampler.joint:
        sampler.joint.path = 1.5  # so few votes would otherwise take no joint step

    def means(state):
        products = sampler.loadings(state)[member] * state["x"][rollcall]
        return products.sum(1) + state["alpha"][rollcall] + state["beta"][member]

    def draw_prior(rng):
        while not design.allows((state := sampler.prior.draw(rng))["y"]):
            pass
        state = sampler.draw_prior(rng) | state
        return state | typical if sampler.hamiltonian_period else state

    def draw_data(state, rng):
        return np.where(means(state) + rng.standard_normal(len(cast)) > 0, 1, -1)

    def advance(state, data, sweep):
        votes.signs[cast] = data
        steps(sampler, state, sweep)

    def statistics(state, data):
        y, x, fitted = state["y"], state["x"], means(state)
        eta = y - design.covariates @ state["mu"]
        found = {name: state[name] for name in SHARED if name in state}
        found |= {f"y{i}": y[i, -1] for i in (0, 1, 4, 5, 9)} | {f"y{i} first": y[i, 0] for i in (0, 2, 5, 6)}
        found |= {"fit": data @ fitted, "rare voter's fit": data[5] * fitted[5], "x": x[0, 0], "x2": (x**2).sum()}
        found |= {"on": state["b"].sum(), "last on": state["b"][-1], "stick": state["sticks"][-1]}
        found |= {"stick and b": state["sticks"][0] * state["b"][0], "mu": state["mu"][0, 0], "eta2": (eta**2).sum()}
        found |= {"neighbours": eta[0, 0] * eta[1, 0], "years": eta[0, 0] * eta[6, 0]}
        seen, on = sampler.loadings(state), state["b"]
        found |= {"y2 on": (seen**2).sum(), "x2 on": (x[:, on] ** 2).sum(), "y on": seen[0, 0], "x on": x[0, 0] * on[0]}
        found["weakest x"] = np.linalg.eigvalsh(x[:, on].T @ x[:, on]).min(initial=99)
        found["last y and x"] = (seen[:, -1] ** 2).sum() - (x[:, -1] ** 2).sum() * on[-1]
        found |= {"outside": not design.allows(y), "fit2": (fitted**2).sum(), "log_lik": log_ndtr(data * fitted).sum()}
        found |= {"mu and eta": state["mu"][0, 0] * eta[1, 0]}
        for name in ("alpha", "beta"):
            found |= {name: state[name][1], f"{name}2": (state[name] ** 2).sum(), f"{name}0": (state[name] == 0).sum()}
        if "atoms" in state:
            atom, library = state["allocation"][0], sampler.prior.library
            found |= {name: state[name][0, 0] for name in ("depth_w", "place_centre", "place_band", "atoms")}
            found |= {"allocations": atom.sum(), "ties": atom[0] == atom[6], "theta": state["atoms"][atom[0], 0]}
            found["reach"] = (atom == 0) @ library.place_distance2[state["place_centre"][0, 0], library.place]
            found["taken"] = (atom == 0).sum() * -np.expm1(-state["depth_w"][0, 0])
            found["centre error"] = (
                abs(y - eta + state["atoms"][state["allocation"].T, np.arange(y.shape[1])] - state["centre"]).max()
                > 1e-9
            )
        if "ar" in state:
            gap = y - state["centre"]
            found |= {name: state[name].flat[0] for name in ("ar", "depth_u", "year_centre", "year_band", "gamma_u")}
            found |= {
                "lag": state["ar"][0] * gap[0, 0] * gap[6, 0],
                "steps": (gap[6:, 0] ** 2).sum() / state["sigma2_eta"],
            }
            found["time reach"] = (atom == 0) @ library.year_distance2[state["year_centre"][0, 0], library.year]
        if "step_variance" in state:
            walk, first = (y - y[sampler.prior.lineages.parent])[~sampler.prior.first], sampler.prior.first
            found |= {"steps": (walk**2).sum() / state["step_variance"], "last step": walk[-1, 0]}
            found["first years"] = (eta[first] ** 2).sum()
        if "weights" in state:
            found |= {"weight": state["weights"][0], "weights": (state["weights"] ** 2).sum()}
        if "nodes" in state:
            found["energy"] = sampler.prior.eta_energy(state, np.arange(1))[1][0]
            found["sum error"] = abs(sampler.prior.sums @ state["nodes"]).max(initial=0) > 1e-9
            found["node error"] = abs(state["nodes"][sampler.prior.node] - eta).max() > 1e-9
        return found

    return test(draw_prior, draw_data, advance, statistics, chains=chains, sweeps=sweeps)


@pytest.mark.parametrize("prior", small.PRIORS)
def test_sweeps_keep_the_joint_distribution(prior):
    assert not failures(scores(prior))


@pytest.mark.parametrize("prior", small.PRIORS[:-1])
def test_triangular_sweeps_keep_the_joint_distribution(prior):
    assert not failures(scores(prior, "triangular", chains=100))


@pytest.mark.parametrize("prior", small.PRIORS)
def test_a_member_update_with_the_wrong_precision_fails(prior, monkeypatch):
    right = Sampler.collect_evidence
    monkeypatch.setattr(Sampler, "collect_evidence", lambda *given: (one := right(*given))._replace(gram=one.gram / 4))
    assert failures(scores(prior, chains=60))


def test_the_papers_update_of_lambda_fails(monkeypatch):
    """Appendix D drops the half from the rate."""
    right = Gamma.draw

    def doubled(prior, rng, shape=0.0, rate=0.0):
        of_effects = prior.model_dump() in (PRIORS["lambda_alpha"], PRIORS["lambda_beta"])
        return right(prior, rng, shape, (1 + of_effects) * rate)

    monkeypatch.setattr(Gamma, "draw", doubled)
    assert failures(scores("independent", chains=60))


def test_sticks_that_ignore_the_allocations_fail(monkeypatch):
    right = stick_breaking.draw_sticks

    def blind(first, stop, key, live, process):
        sticks = process.sticks._replace(allocation=np.zeros_like(process.sticks.allocation))
        right(first, stop, key, live, process._replace(sticks=sticks))

    monkeypatch.setattr(stick_breaking, "draw_sticks", blind)
    assert failures(scores("mksbp", chains=60))


def wandering():
    """The last year comes after a gap, and in it a legislator changes party."""
    members, votes = (table.replace({"year": {2003: 2006}}) for table in (small.members(), small.votes()))
    members.loc[12, "party"] = "R"
    return {"members": members, "votes": votes}


@pytest.mark.parametrize("keys", [{}, pytest.param({"member_effects": True}, marks=pytest.mark.long)])
def test_dynamic_sweeps_keep_the_joint_distribution(keys):
    assert not failures(scores("dynamic", chains=100, sweeps=8, **wandering(), **keys))


def test_a_scale_move_that_ignores_the_step_variances_prior_fails(monkeypatch):
    right = dynamic.draw_scale
    monkeypatch.setattr(dynamic, "draw_scale", lambda rng, power, *rest: right(rng, power / 3, *rest))
    assert failures(scores("dynamic", chains=40, sweeps=8, **wandering()))


def collapsed(sampler, state, sweep):
    """Alone, so that no exact step mends what they break; and repeated, so that a wrong likelihood has time to tell."""
    for repeat in range(3):
        again = Sweep(sweep.key("repeat"), 0, repeat)
        for by_member in (False, True):
            sampler.collapsed.move(state, again, by_member)


QUICK = [("mksbp", "align"), ("car", "align")]
EVERY = [(prior, identify) for prior in small.PRIORS[:-1] for identify in ("align", "triangular")]
OTHERS = [
    pytest.param(*case, marks=pytest.mark.long)
    for case in [*EVERY, ("car_regression", "align"), ("dynamic", "align")]
    if case not in QUICK
]


@pytest.mark.parametrize("prior, identify", QUICK + OTHERS)
def test_hamiltonian_steps_keep_the_joint_distribution(prior, identify):
    assert not failures(scores(prior, identify, 150, 2, collapsed, hamiltonian_period=1))


def everything(sampler, state, sweep):
    sampler.jump_period, sampler.jumps.staged_share = 2, 0
    sampler.sweep(state, sweep)


@pytest.mark.long
@pytest.mark.parametrize("prior", ["mksbp", "graphical", "dynamic"])
def test_sweeps_with_every_collapsed_step_and_jumps_keep_the_joint_distribution(prior):
    assert not failures(scores(prior, "align", 100, 6, everything, hamiltonian_period=1))


def test_hamiltonian_steps_under_too_weak_a_prior_fail(monkeypatch):
    right = conditionals.Autoregression.gradient
    monkeypatch.setattr(conditionals.Autoregression, "gradient", lambda *given: right(*given) / 2)
    assert failures(scores("mksbp", "align", 150, 2, collapsed, hamiltonian_period=1))


def test_hamiltonian_steps_that_accept_without_the_votes_fail(monkeypatch):
    right = Likelihood.slopes
    monkeypatch.setattr(Likelihood, "slopes", lambda self, rows, sweep, logs: right(self, rows, sweep))
    assert failures(scores("independent", "align", 150, 2, collapsed, hamiltonian_period=1))


def switching(sampler, state, sweep):
    collapsed = sampler.collapsed
    for repeat in range(4):
        side = collapsed.side(state, collapsed.rows(state, np.flatnonzero(state["b"])), repeat % 2 == 1, opened=True)
        if side.opened:
            information = side.information(collapsed.typical(state), side.rows, sweep)
            spikes.switch_effects(side, information, Sweep(sweep.key("repeat"), 0, repeat))


def step_scores(steps, prior, identify="align", draws=300):
    return scores(prior, identify, draws, 1, steps, paired_z, hamiltonian_period=1, member_effects=True)


def long(*cases):
    return [pytest.param(*case, marks=pytest.mark.long) for case in cases]


LINEAGES = [("mksbp", "align"), *long(("mksbp", "triangular"), ("independent", "align"), ("dynamic", "align"))]


@pytest.mark.parametrize("prior, identify", LINEAGES + long(("ksbp", "align"), ("car_regression", "align")))
def test_switches_of_the_effects_keep_the_joint_distribution(prior, identify):
    assert not failures(step_scores(switching, prior, identify))


def test_switches_that_drop_the_slabs_constant_fail(monkeypatch):
    right = spikes.log_slab_odds
    monkeypatch.setattr(spikes, "log_slab_odds", lambda *given: right(*given) - np.log(2 * np.pi) / 2)
    assert failures(step_scores(switching, "mksbp", draws=100))


def together(sampler, state, sweep):
    for repeat in range(2):
        sampler.joint.move(state, Sweep(sweep.key("repeat"), 0, repeat + 1))


@pytest.mark.parametrize("prior, identify", LINEAGES)
def test_joint_steps_keep_the_joint_distribution(prior, identify):
    assert not failures(step_scores(together, prior, identify))


def test_joint_steps_that_accept_without_the_votes_fail(monkeypatch):
    right = Likelihood.logs
    monkeypatch.setattr(Likelihood, "logs", lambda *given: 0 * right(*given))
    assert failures(step_scores(together, "mksbp"))


@pytest.mark.long
def test_joint_steps_whose_frame_is_drawn_too_wide_fail(monkeypatch):
    right = joint._Frame.__init__

    def widened(frame, votes, typical, rows, rng):
        right(frame, votes, typical, rows, rng)
        if frame.turns:
            frame._auxiliary += frame._gap(rows)

    monkeypatch.setattr(joint._Frame, "__init__", widened)
    assert failures(step_scores(together, "mksbp"))


def jumping(sampler, state, sweep):
    """Jumps alone. Features that are off are integrated out, so the statistics see prior draws of them."""
    sampler.jumps.stages, sampler.jumps.staged_share = np.array([20, 4]), 0.5
    sampler.jumps.attempt(state, sweep)
    off, rng = np.flatnonzero(~state["b"]), sweep.rng("off")
    if len(off):
        sampler.prior.redraw(state, off, rng)
        state["x"][:, off] = rng.standard_normal((len(state["x"]), len(off)))


def paired_z(draw_prior, draw_data, advance, statistics, chains, sweeps):
    """Geweke's test on each statistic's change of rank over one sweep, which is sharper for a step that often stays."""
    rng, before, after = np.random.default_rng(0), [], []
    for index in range(chains * sweeps):
        data = draw_data(state := draw_prior(rng), rng)
        before.append({name: float(value) for name, value in statistics(state, data).items()})
        advance(state, data, Sweep(0, 0, index))
        after.append({name: float(value) for name, value in statistics(state, data).items()})
    changes = np.diff(pd.DataFrame(before + after).rank().to_numpy().reshape(2, len(before), -1), axis=0)[0]
    return dict(zip(before[0], changes.sum(0) / np.sqrt((changes**2).sum(0).clip(1)), strict=True))


def jump_scores(prior, draws=1000):
    """With enough votes for a feature's evidence to matter."""
    keys = {"votes": small.votes(rollcalls=10), "features": 3, "hamiltonian_period": 1}
    return scores(prior, "align", draws, 1, jumping, paired_z, **keys)


JUMPING = ("independent", "mksbp", "dynamic", "car", "graphical", "ksbp")


@pytest.mark.parametrize("prior", ["independent", *long(*zip(JUMPING[1:]))])
def test_jumps_keep_the_joint_distribution(prior):
    assert not failures(jump_scores(prior, 700))


@pytest.mark.long
@pytest.mark.parametrize("prior", ["dynamic", "graphical"])
def test_jumps_that_understate_the_chance_of_their_pick_fail(prior, monkeypatch):
    """By a factor of 20. Ignoring the chance goes unseen here, so test_jumps checks it directly."""
    right = choice.log_chance
    monkeypatch.setattr(choice, "log_chance", lambda *given: right(*given) - 3)
    assert failures(jump_scores(prior, 700))


@pytest.mark.long
def test_jumps_that_ignore_their_guesses_density_fail(monkeypatch):
    monkeypatch.setattr(guess.Guess, "log_excess", lambda *_: 0.0)
    assert failures(jump_scores("independent"))


@pytest.mark.long
def test_jumps_whose_stages_relax_under_the_wrong_prior_fail(monkeypatch):
    right = moves.Jumps._relax
    monkeypatch.setattr(
        moves.Jumps, "_relax", lambda self, state, k, _, *rest, adding: right(self, state, k, 1.0, *rest, adding)
    )
    assert failures(jump_scores("independent", 500))
