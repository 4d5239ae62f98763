"""From the sampler's arrays, which have no names, to a checked `Posterior` in ArviZ's schema.

`to_posterior` derives every quantity in each draw, labels the groups, fills the tables and runs the
checks of `posterior_checks`.

A *propagated* source, such as the error of an assumed function, is not fitted, so the sampler never
sees it. Here each draw takes its own value of that source from its prior, and moves by the
posterior's first-order response to it.
"""

from collections.abc import Mapping
from importlib.metadata import version

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayes_sf.bayes import diagnostics, prediction
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.diagnostics import numbered
from bayes_sf.bayes.inference import Inference
from bayes_sf.bayes.options import ModelOptions
from bayes_sf.bayes.priors import smooth
from bayes_sf.bayes.priors.from_setup import reflected
from bayes_sf.bayes.samplers.plans import is_curved
from bayes_sf.bayes.samplers.sampling import Chains, Sampler
from bayes_sf.bayes.sites import RENAMED, Sites
from bayes_sf.compiling import run_once
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.messages import note
from bayes_sf.results import fit_checks, labels, parameters, posterior_checks, propagation
from bayes_sf.results.draws import Draws, along_draws, by_chain, response_to
from bayes_sf.results.posterior import (
    AMPLITUDES,
    NORMALS,
    SCORE,
    Posterior,
    by_cell,
    places_of_cells,
)
from bayes_sf.results.result import Info
from bayes_sf.uncertain import ASSUMED, PARAMETERS
from bayes_sf.version import __version__

_BY_DRAW = ("chain", "draw")
_BY_POINT = (*_BY_DRAW, "point")
_MANY_POINTS = 500
# The attributes of a group in ArviZ's schema. Without a time, a seed gives identical groups.
_ORIGIN = {
    "inference_library": "numpyro",
    "inference_library_version": version("numpyro"),
    "arviz_version": version("arviz"),
    "creation_library": "bayes_sf",
    "creation_library_version": __version__,
    "creation_library_language": "Python",
}


def to_posterior(
    inference: Inference, sampler: Sampler, chains: Chains, fit: Estimate, options: ModelOptions
) -> Posterior | None:
    """Label and check the draws so far. ``fit`` is the χ² fit of the same cells.

    Returns None if the chains have not mixed yet, and the sampler's plan allows more draws.
    """
    setup, model, plan, sites = inference.setup, inference.model, sampler.plan, chains.sites
    count, length = chains.discrepancy.shape
    visible = (np.asarray(v) for name, v in sites.items() if name != "mean" and name[:1] != "_")
    unfinished = length < plan.draws
    if unfinished and sampler.mode_count == 1 and any(map(diagnostics.clearly_unmixed, visible)):
        return None

    # Rows that are derived from the cells, such as the neutron's, follow those of the result.
    rows = propagation.Derivation.of(setup).rows(inference.centres[inference.status == 0])
    further = rows.centres[len(inference.shown) :]
    status = np.pad(inference.status, (0, len(further)))
    cells, names = np.flatnonzero(status == 0), setup.quantities.names

    def derived(functions: Draws) -> Draws:
        return rows(functions.take(inference.shown))

    functions, moved, of_sources = _with_propagated(inference, sites, fit, sampler.seed)
    quantities = derived(functions)
    groups = _groups(inference, chains, _dataset(inference, moved, quantities, cells, of_sources))
    groups["sample_stats"].attrs["tuning_steps"] = plan.warmup
    groups["constant_data"] = _group(places_of_cells(rows.centres.set_index(cells)))

    mean = np.asarray(sites["mean"]).mean(axis=(0, 1), dtype=float)
    fitted, pull = run_once(_fit_and_pulls, model, sites["functions"].mean((0, 1)), mean)
    chi2 = np.bincount(np.asarray(model.problem.cell), pull**2, len(setup.centres))
    columns = quantities.table(names) | {"chi2": np.pad(chi2[inference.shown], (0, len(further)))}
    results = pd.concat([inference.centres, *[further] * bool(len(further))], ignore_index=True)
    results = results.join(pd.DataFrame(columns, cells)).assign(status=labels.reasons(status))
    info: Info = {
        **labels.describe(setup, options),
        "prior": model.prior.description,
        "likelihood": model.likelihood.name,
        "sampler": plan.sampler,
        "chains": count,
        "draws": length,
        "warmup": plan.warmup,
    }
    result = Posterior.of({"results": results}, info, {}, groups)
    result.remark(rows.remarks + note(f"The prior is {model.prior.description}."))
    enough = posterior_checks.check_convergence(result, sampler.mode_count, plan.target_accept)
    if unfinished and not enough:
        return None

    for draws_of_points in (chains.log_likelihood, chains.predicted):
        _round_if_large(np.asarray(draws_of_points))
    tables, results = result.tables, result.results
    for name in setup.quantities.ratios:
        results = results.assign(
            **{k: pd.Series(v, cells) for k, v in quantities.ends(name).items()}
        )
    tables["results"] = labels.in_order(results, setup.process)
    pointwise = posterior_checks.check_predictions(result, np.asarray(chains.discrepancy))
    pointwise["in_run"], runs = posterior_checks.check_residuals(inference, mean, options)
    result.remark(runs)
    tables["points"] = points = labels.point_table(setup, fit=fitted, pull=pull, **pointwise)
    points["cell"] = inference.result_rows()[points["cell"].to_numpy()]
    tables["experiments"] = labels.experiments_of_posterior(setup, pull, sites.get("shifts"))
    # What the propagated sources add to a draw responds to neither the prior nor the likelihood.
    sampled = derived(_functions(inference, sites)) if setup.propagated else quantities
    draws = {name: by_chain(sampled.columns[name], count) for name in names}
    tables["sensitivity"] = posterior_checks.sensitivity_table(
        model, chains, draws, results.loc[cells]
    )
    tables["least_squares"] = _least_squares(inference, fit)
    _keep_for_predictions(result, inference, sites, quantities)
    is_assumed = tables["sensitivity"]["quantity"].isin(result.assumed)
    tables["sensitivity"].loc[is_assumed, "diagnosis"] = "assumed"
    if "shifts" in sites:
        shifts, errors = np.mean(sites["shifts"], (0, 1)), np.std(sites["shifts"], (0, 1), ddof=1)
        tables["sources"] = labels.source_table(setup, shifts, errors)
        result.remark(fit_checks.of_shifts(setup, shifts))

    # The prior is drawn last, when the checks no longer need their memory.
    if (prior := sampler.prior()) is not None:
        values = _round_if_large(np.array(prior.pop("value")))
        predicted = xr.Dataset({"value": (_BY_POINT, values)})
        drawn = _dataset(inference, prior, derived(_functions(inference, prior)), cells, {})
        result.groups |= {"prior": _group(drawn), "prior_predictive": _group(predicted)}
    return result


def _round_if_large(draws: np.ndarray) -> np.ndarray:
    """Round many points' draws (chain, draw, N) in place, so that a saved result compresses.

    Each point's step is a power of two, and at most 1/16 of the interquartile range of its draws.
    That adds under 0.1 % to their variance, which is far below their Monte Carlo error.
    """
    if draws.shape[-1] > _MANY_POINTS and draws.dtype.kind == "f":
        spread = np.subtract(*np.quantile(draws[0, :200], [0.75, 0.25], axis=0))
        step = np.ldexp(1.0, np.frexp(spread)[1] - 5)
        for chain in draws:
            np.copyto(chain, np.round(chain / step) * step, where=spread > 0)
    return draws


def _functions(inference: Inference, sites: Sites) -> Draws:
    """Take the functions in the model's cells from the sites, with the assumptions as given."""
    functions, names = np.asarray(sites["functions"]), inference.setup.functions
    if (family := inference.family) is not None:
        copies = functions.reshape(*functions.shape[:-1], -1, len(names))
        functions = copies[..., np.arange(len(family)), family, :]
    columns = {name: along_draws(functions[..., k]) for k, name in enumerate(names)}
    if inference.shared is not None:
        columns[PARAMETERS] = along_draws(np.asarray(sites["parameters"]))
    columns[ASSUMED] = np.zeros((len(inference.setup.propagated), functions[..., 0, 0].size))
    return Draws(columns)


def _with_propagated(
    inference: Inference, sites: Sites, fit: Estimate, seed: int
) -> tuple[Draws, Sites, dict[str, np.ndarray]]:
    """Move each of the D draws by its own values of the A propagated sources.

    Returns the functions, the sites that go with them, and (A, D) what is kept of the sources.
    """
    setup, shared, model = inference.setup, inference.shared, inference.model
    draws = _functions(inference, sites)
    if not setup.propagated:
        return draws, sites, {}
    kept = {NORMALS: np.random.default_rng([seed, 3]).normal(size=draws.columns[ASSUMED].shape)}
    if shared is not None or model.prior.gaussian:
        projection = propagation.Projection.of(setup, fit, shared)
        response = propagation.responses(setup, projection, shared)
    else:
        kept[SCORE] = _score(inference, draws, np.asarray(sites["mean"], float))
        response = {name: response_to(draws.columns[name], kept[SCORE]) for name in setup.functions}
        response[ASSUMED] = np.eye(len(setup.propagated))
    moved = {name: each + response[name] @ kept[NORMALS] for name, each in draws.columns.items()}
    couple = propagation.coupling(setup, np.ones(len(setup.centres), bool), response)
    draws = propagation.coupled(draws.with_columns(moved), couple)
    kept[AMPLITUDES] = draws.columns[ASSUMED]
    if is_curved(model):
        # Moved before their map into the bounds, the functions stay inside at every x and Q².
        process, hyper, weights = model.process, sites[smooth.HYPER], sites[smooth.WEIGHTS]
        deviations = np.asarray(smooth.deviations_of_draws(process, model.constants, hyper))
        coefficients = along_draws(deviations * weights.reshape(deviations.shape))
        coefficients += response_to(coefficients, kept.pop(SCORE)) @ kept[AMPLITUDES]
        weights = jax.device_put(
            (by_chain(coefficients, len(hyper)) / deviations).reshape(weights.shape)
        )
        sites = sites | {smooth.WEIGHTS: weights}
        sites["functions"] = smooth.functions_of_draws(
            process, model.constants, smooth.own_sites(sites)
        )
        columns = _functions(inference, sites).columns
        inside = [columns[name] for name in setup.functions]
    else:
        inside = reflected(model, [draws.columns[name] for name in setup.functions])
    draws = draws.with_columns({**draws.columns, **dict(zip(setup.functions, inside, strict=True))})
    return draws, sites, kept


def _score(inference: Inference, draws: Draws, means: np.ndarray) -> np.ndarray:
    """Return (A, D) the log-likelihood's derivative by each propagated source, at each draw."""
    likelihood, value = inference.model.likelihood, inference.model.problem.value

    def log_likelihood(means: jax.Array) -> jax.Array:
        return likelihood.distribution(means).log_prob(likelihood.observed(value)).sum()

    functions = np.stack([draws.value(name) for name in inference.setup.functions], axis=1)
    shifts = propagation.shifts_of_means(inference.setup, functions)
    return along_draws(np.asarray(jax.jit(jax.grad(log_likelihood))(means)) @ shifts)


def _dataset(
    inference: Inference,
    sites: Sites,
    quantities: Draws,
    cells: np.ndarray,
    of_sources: Mapping[str, np.ndarray],
) -> xr.Dataset:
    """Label the quantities in these rows of the results, and the model's other sites."""
    setup, model, chains = inference.setup, inference.model, len(sites["functions"])
    variables = by_cell(quantities, list(setup.quantities.names), chains)
    for name, each in of_sources.items():
        variables[name] = ((*_BY_DRAW, "assumption"), by_chain(each, chains))
    taken = {*variables, *setup.centres, "cell", *_BY_DRAW}
    arrays = {name: np.asarray(v) for name, v in sites.items() if name not in ("functions", "mean")}
    if inference.shared is not None:
        arrays["parameters"] = by_chain(quantities.columns[PARAMETERS], chains)
    for name, values in arrays.items():
        axes = model.axes_of_sites.get(name, [f"{name}_{axis}" for axis in range(values.ndim - 2)])
        # The user's plates may run over more cells than the result shows.
        axes = [f"{a}_of_prior" if a in ("cell", "point", *sites) else a for a in axes]
        stored = RENAMED + name if name in taken else name
        if stored == name or stored not in sites:
            variables[stored] = ((*_BY_DRAW, *axes), values)
    dataset = xr.Dataset(variables)
    names = {
        "source": setup.source_names,
        "function": model.grid.functions,
        "assumption": [each.name for each in setup.propagated],
        "parameter": parameters.labels(inference.shared.parameters) if inference.shared else [],
    }
    named = {key: list(v) for key, v in names.items() if dataset.sizes.get(key) == len(v)}
    return numbered(dataset.assign_coords(named).assign_coords(cell=cells))


def _groups(inference: Inference, chains: Chains, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """Sort the chains' arrays into the groups of ArviZ's schema."""
    observed = inference.model.likelihood.observed(inference.model.problem.value)
    groups = {
        "log_likelihood": xr.Dataset({"value": (_BY_POINT, chains.log_likelihood)}),
        "log_prior": xr.Dataset({k: (_BY_DRAW, v) for k, v in chains.log_prior.items()}),
        "posterior_predictive": xr.Dataset({"value": (_BY_POINT, chains.predicted)}),
        "posterior": diagnostics.visible(posterior),
        "sample_stats": xr.Dataset({k: (_BY_DRAW, v) for k, v in chains.statistics.items()}),
        "observed_data": xr.Dataset({"value": ("point", np.asarray(observed))}),
    }
    if hidden := [name for name in posterior if name not in groups["posterior"]]:
        groups["unconstrained_posterior"] = posterior[hidden]
    return {name: _group(group) for name, group in groups.items()}


def _group(dataset: xr.Dataset) -> xr.Dataset:
    return numbered(dataset).assign_attrs(_ORIGIN)


def _least_squares(inference: Inference, fit: Estimate) -> pd.DataFrame:
    """Tabulate the χ² fit, in those of the result's cells that it solves."""
    values, errors, status = (
        np.asarray(a)[inference.shown] for a in (fit.values, fit.errors, fit.status)
    )
    columns = {"cell": np.flatnonzero(inference.status == 0)}
    for k, name in enumerate(inference.setup.functions):
        columns |= {name: values[:, k], f"{name}_err": errors[:, k]}
    return pd.DataFrame(columns)[status == 0].reset_index(drop=True)


def _keep_for_predictions(
    result: Posterior, inference: Inference, sites: Sites, quantities: Draws
) -> None:
    """Store what gives the functions between the cells: the prior, or the forms' parameters."""
    arrays, shared, info = (
        prediction.to_store(inference.model, sites),
        inference.shared,
        result.info,
    )
    predicts = prediction.can_predict(arrays)
    result.arrays = arrays | labels.keep_for_later(
        info, inference.setup, shared, predicts, quantities
    )
    if shared is not None:
        result.tables |= parameters.tables(shared.parameters, quantities, info["ratios"])
        of_cells = np.full((len(inference.centres), len(info["quantities"])), -1)
        of_cells[inference.status == 0] = result.arrays["parameter_of_cell"]
        result.arrays["parameter_of_cell"] = of_cells


@jax.jit
def _fit_and_pulls(
    model: Model, functions: jax.Array, shifted_mean: jax.Array
) -> tuple[jax.Array, jax.Array]:
    problem = model.tangent(functions)
    return problem.mean(functions), (problem.value - shifted_mean) / problem.own_error()
