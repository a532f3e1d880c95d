"""How far a run's results can be trusted, and what to do next."""

import shlex

import xarray as xr

from raysampler.contract.capabilities import Replicates, Tabulates, lacking
from raysampler.diagnostics.blocks import parameter_count
from raysampler.diagnostics.verdict import Verdict, identified
from raysampler.engine.origin import GivenModel, cautions, find_class, model_flag, reworded
from raysampler.engine.progress import Progress
from raysampler.store.objects import locate


def progress_of(run: xr.DataTree) -> Progress | None:
    """None for a run that is no longer tied to a store."""
    progress = Progress.read(locate(run.attrs["store"])) if "store" in run.attrs else None
    return progress if progress and progress.updated else None


def stored_verdict(run: xr.DataTree, progress: Progress | None) -> Verdict | None:
    """The run's own verdict if it is of these very draws, as judging them again would read the whole store."""
    if not (progress and progress.verdict):
        return None
    stored, posterior = Verdict.from_json(progress.verdict), run["posterior"].to_dataset()
    parameters = sum(map(parameter_count, identified(posterior)))
    size = (posterior.sizes["chain"], posterior.sizes["draw"], parameters, parameters)
    return stored if (stored.chains, stored.draws, stored.parameters, stored.checked) == size else None


def cautions_on(run: xr.DataTree, model: GivenModel = None) -> tuple[str, ...]:
    """The model's cautions. Without its class, those that the run ended with."""
    if find_class(run, model):
        return tuple(cautions(run, model))
    progress = progress_of(run)
    return Verdict.from_json(progress.verdict).cautions if progress and progress.verdict else ()


def warnings_for(run: xr.DataTree, model: GivenModel = None) -> list[str]:
    """What must go with results that carry no diagnostics of their own."""
    verdict = stored_verdict(run, progress_of(run))
    doubts = [] if verdict and verdict.converged else ["the run has not converged, so these results are provisional."]
    return [f"Caution: {line}" for line in (*doubts, *cautions_on(run, model))]


def advice(run: xr.DataTree, verdict: Verdict, progress: Progress | None, model: GivenModel = None) -> list[str]:
    """The verdict, ending in a next step that works for this run."""
    store, phase = run.attrs.get("store", "STORE"), progress.phase if progress else "finished"
    lines, quoted = verdict.lines(store), shlex.quote(store)
    if phase != "finished":
        state = "failed;" if phase == "failed" else "was interrupted;"
        live = phase in ("sampling", "checking")
        opening = "wait, as the run had not ended. If its process is gone," if live else f"the run {state}"
        lines = [line for line in lines if not line.startswith("Next:")]
        lines.append(f"Next: {opening} `raysampler resume {quoted}` continues it.")
    elif verdict.converged:
        check = f"raysampler summary {quoted} --predictive posterior{model_flag(run.attrs)}"
        lines.append(
            f"Next: `raysampler export {quoted}` writes every estimate."
            + f" `raysampler table {quoted}{model_flag(run.attrs)}` lists the tables to hand on."
            * (not lacking(find_class(run, model), Tabulates))
            + f" Convergence does not show that the model fits: try `{check}`."
            * (not lacking(find_class(run, model), Replicates))
        )
    return [reworded(line, run.attrs) for line in lines]
