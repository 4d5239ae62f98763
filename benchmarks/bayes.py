"""What our estimate of the power-scaling sensitivity buys beside ArviZ's."""

import numpy as np

import bayes_sf as sf
from bayes_sf.bayes import diagnostics as sensitivity
from bayes_sf.bayes.diagnostics import arviz
from bayes_sf.bayes.samplers import sampling
from benchmarks.tools import Rows, hera_inputs, once, seconds, times

CUT = "2<=Q2<=800"


def diagnostics(chains: int = 4, draws: int = 500) -> Rows:
    """For HERA's functions under a flat prior, where each has the same known sensitivity.

    The posterior is Gaussian, and a power α of the likelihood divides each variance by α.
    """
    options = {"select": CUT, "error_scale": "data", "prior": "flat"}
    tree = sf.sample(hera_inputs(), chains=chains, draws=draws, **options)  # type: ignore[arg-type]
    model = sf.model(hera_inputs(), **options).__wrapped__.__self__  # type: ignore[arg-type, attr-defined]
    plan = sampling.plan(model, "exact", None, draws)
    values = next(sampling.Sampler(model, plan, chains, 0).run())
    flat = [np.asarray(values.sites["functions"])]
    ours, (_, own) = once(
        lambda: sensitivity.sensitivities(model, values.sites, values.log_prior, flat)
    )

    # As in our estimate, the constraints on the sources count with the likelihood.
    whole = tree.copy()
    whole["log_likelihood"] = tree["sample_stats"]["lp"].to_dataset(name="value")
    az, names = arviz(), ["F2", "FL"]
    if hasattr(az, "psense"):
        theirs, found = once(lambda: az.psense(whole, group="likelihood", var_names=names))
    else:
        data = az.from_datatree(whole)
        theirs, found = once(lambda: az.psens(data, component="likelihood", var_names=names))
    right = sensitivity.distance(np.zeros(1), np.ones(1))[0]

    def with_error(time: float, estimates: np.ndarray) -> str:
        return f"{seconds(time)}, rms error {np.sqrt(np.mean((estimates / right - 1) ** 2)):.0%}"

    library = np.concatenate([found[name].to_numpy() for name in names])
    cells = [with_error(ours, own), "included", "ArviZ", with_error(theirs, library)]
    return [["Power-scaling sensitivity of HERA's functions", *cells, times(theirs / ours)]]


def run() -> Rows:
    return diagnostics()
