"""From the sampler's arrays, which have no names, to a Posterior in ArviZ's schema.

From a sampler's sites to the draws of every quantity.

Each draw takes its own value of each propagated source, from that source's prior.
"""

from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayes_sf.bayes import diagnostics, prediction
from bayes_sf.bayes.diagnostics import RHAT
from bayes_sf.bayes.inference import Inference
from bayes_sf.bayes.options import ModelOptions
from bayes_sf.bayes.priors import smooth
from bayes_sf.bayes.priors.from_setup import reflected
from bayes_sf.bayes.priors.gaussian_process import Constants, GaussianProcess
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS
from bayes_sf.bayes.samplers.plans import Plan, is_curved
from bayes_sf.bayes.samplers.sampling import Chains, site_dimensions
from bayes_sf.bayes.sites import RENAMED, Sites
from bayes_sf.compiling import run_once
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.problem import Problem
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
from bayes_sf.results.posterior_checks import Convergence, sensitivity_table
from bayes_sf.results.propagation import Derivation, Rows
from bayes_sf.results.result import Info
from bayes_sf.uncertain import ASSUMED, PARAMETERS
from bayes_sf.version import __version__


class Derived(NamedTuple):
    quantities: Draws
    """In the cells that the result shows, and in its further rows."""
    of_sources: dict[str, np.ndarray]
    """(A, D) what a saved posterior keeps of the propagated sources."""
    sites: Sites
    """Those that the propagated sources have moved."""


def shown_rows(inference: Inference) -> Rows:
    return Derivation.of(inference.setup).rows(inference.centres[inference.status == 0])


def as_sampled(inference: Inference, rows: Rows, sites: Sites) -> Derived:
    """With the assumptions as they were given."""
    return Derived(rows(_functions(inference, sites).take(inference.shown)), {}, {})


def of_posterior(
    inference: Inference, rows: Rows, sites: Sites, joint: Estimate, seed: int
) -> Derived:
    """``joint`` is the χ² fit of the same cells."""
    setup, shared, draws = inference.setup, inference.shared, _functions(inference, sites)
    if not setup.propagated:
        return Derived(rows(draws.take(inference.shown)), {}, {})
    kept = {NORMALS: np.random.default_rng([seed, 3]).normal(size=draws.columns[ASSUMED].shape)}
    if shared is not None or inference.model.prior.gaussian:
        projection = propagation.Projection.of(setup, joint, shared)
        response = propagation.responses(setup, projection, shared)
    else:
        kept[SCORE] = _score(inference, draws, np.asarray(sites["mean"], float))
        response = {name: response_to(draws.columns[name], kept[SCORE]) for name in setup.functions}
        response[ASSUMED] = np.eye(len(setup.propagated))
    moved = {name: each + response[name] @ kept[NORMALS] for name, each in draws.columns.items()}
    couple = propagation.coupling(setup, np.ones(len(setup.centres), bool), response)
    draws = propagation.coupled(draws.with_columns(moved), couple)
    kept[AMPLITUDES], shifted = draws.columns[ASSUMED], {}
    if is_curved(inference.model):
        # Shifted before their map into the bounds, the functions stay inside at every x and Q².
        shifted = _shifted_weights(inference, sites, kept.pop(SCORE), kept[AMPLITUDES])
        inside = [_functions(inference, shifted).columns[name] for name in setup.functions]
    else:
        inside = reflected(inference.model, [draws.columns[name] for name in setup.functions])
    draws = draws.with_columns({**draws.columns, **dict(zip(setup.functions, inside, strict=True))})
    return Derived(rows(draws.take(inference.shown)), kept, shifted)


def _shifted_weights(
    inference: Inference, sites: Sites, score: np.ndarray, amplitudes: np.ndarray
) -> Sites:
    """A Gaussian process's weights and functions, with its coefficients moved to first order."""
    process, constants = inference.model.prior.process, inference.model.constants
    assert process is not None
    deviations = np.asarray(_deviations(process, constants, sites[HYPER]))
    coefficients = along_draws(deviations * np.reshape(sites[WEIGHTS], deviations.shape))
    coefficients = coefficients + response_to(coefficients, score) @ amplitudes
    moved = by_chain(coefficients, len(deviations))
    weights = jax.device_put((moved / deviations).reshape(sites[WEIGHTS].shape))
    functions = _of_coefficients(process, constants, moved, sites.get(smooth.NORMALIZATION))
    return {WEIGHTS: weights, "functions": functions}


@partial(jax.jit, static_argnums=0)
def _deviations(process: GaussianProcess, constants: Constants, hyper: jax.Array) -> jax.Array:
    return jax.vmap(jax.vmap(partial(process.deviations, constants)))(hyper)


@partial(jax.jit, static_argnums=0)
def _of_coefficients(
    process: GaussianProcess, at: Constants, draws: jax.Array, normalization: jax.Array | None
) -> jax.Array:
    departures = jax.vmap(jax.vmap(partial(process.departure, at)))(draws)
    found = process.functions(at, departures)
    return smooth.divided(process, at, found, normalization)


def _functions(inference: Inference, sites: Sites) -> Draws:
    functions = inference.own_functions(np.asarray(sites["functions"]))
    columns = {
        name: along_draws(functions[..., k]) for k, name in enumerate(inference.setup.functions)
    }
    if inference.shared is not None:
        columns[PARAMETERS] = along_draws(np.asarray(sites["parameters"]))
    columns[ASSUMED] = np.zeros((len(inference.setup.propagated), functions[..., 0, 0].size))
    return Draws(columns)


def _score(inference: Inference, draws: Draws, means: np.ndarray) -> np.ndarray:
    """(A, D) d ln(likelihood) / d(source) at each draw."""
    likelihood, value = inference.model.likelihood, inference.model.problem.value

    def log_likelihood(means: jax.Array) -> jax.Array:
        return likelihood.distribution(means).log_prob(likelihood.observed(value)).sum()

    functions = np.stack([draws.value(name) for name in inference.setup.functions], axis=1)
    shifts = propagation.shifts_of_means(inference.setup, functions)
    return along_draws(np.asarray(jax.jit(jax.grad(log_likelihood))(means)) @ shifts)


_BY_DRAW = ("chain", "draw")
_BY_POINT = (*_BY_DRAW, "point")
# The attributes of a group in ArviZ's schema. Without a time, a seed gives identical groups.
_ORIGIN = {
    "inference_library": "numpyro",
    "inference_library_version": version("numpyro"),
    "arviz_version": version("arviz"),
    "creation_library": "bayes_sf",
    "creation_library_version": __version__,
    "creation_library_language": "Python",
}


class Diagnosed(NamedTuple):
    """The draws so far, and whether they suffice."""

    draws: Chains
    derived: Derived
    posterior: xr.Dataset
    statistics: xr.Dataset
    convergence: Convergence


class PosteriorLabels:
    def __init__(self, inference: Inference, plan: Plan, joint: Estimate, seed: int) -> None:
        """``joint`` is the χ² fit of the same cells."""
        self._inference, self._plan, self.joint, self._seed = inference, plan, joint, seed
        self._rows = shown_rows(inference)
        further = np.arange(len(self._rows.centres) - len(inference.shown)) + len(inference.centres)
        self._cells = np.append(inference.result_rows()[inference.shown], further)
        self._plates = site_dimensions(inference.model)

    def too_soon(self, draws: Chains, modes: int) -> bool:
        """Whether more draws are to come, and a glance shows that `diagnose` would want them."""
        if draws.length >= self._plan.draws or modes > 1:
            return False
        sites = draws.values.sites
        shown = (name for name in sites if name != "mean" and not name.startswith("_"))
        return any(diagnostics.worst_rhat(np.asarray(sites[name])) > RHAT for name in shown)

    def diagnose(self, draws: Chains, modes: int) -> Diagnosed:
        setup, plan, sites = self._inference.setup, self._plan, draws.values.sites
        derived = of_posterior(self._inference, self._rows, sites, self.joint, self._seed)
        posterior = self._dataset(sites, derived)
        found = {name: (_BY_DRAW, each) for name, each in draws.statistics.items()}
        statistics = _numbered(xr.Dataset(found))
        sampled = posterior.drop_vars(setup.quantities.names[len(setup.functions) :])
        verdict = posterior_checks.diagnose(
            sampled, statistics, plan.exact, plan.sampler, modes, plan.target_accept
        )
        return Diagnosed(draws, derived, posterior, statistics, verdict)

    def posterior(
        self, diagnosed: Diagnosed, prior: Callable[[], Sites | None], options: ModelOptions
    ) -> Posterior:
        """The prior is drawn last, when the diagnostics no longer need their memory."""
        setup, model, verdict = self._inference.setup, self._inference.model, diagnosed.convergence
        values, groups = diagnosed.draws.values, self._groups(diagnosed)
        checked = posterior_checks.check_predictions(groups, np.asarray(values.discrepancy))
        mean = np.asarray(values.sites["mean"]).mean(axis=(0, 1), dtype=float)
        in_run, runs = posterior_checks.of_residuals(self._inference, mean, options)
        tables = self._tables(diagnosed, mean, checked.pointwise | {"in_run": in_run})
        tables["sensitivity"] = self._sensitivity(diagnosed, tables["results"])
        tables["least_squares"] = self._least_squares()
        info: Info = {
            **labels.describe(setup, options),
            "prior": model.prior.words,
            "likelihood": model.likelihood.name,
            "sampler": self._plan.sampler,
            "chains": diagnosed.posterior.sizes["chain"],
            "draws": diagnosed.posterior.sizes["draw"],
            "warmup": self._plan.warmup,
            **verdict.info,
            **checked.info,
            "verdicts": verdict.info["verdicts"] + checked.info["verdicts"],
        }
        arrays, shared = prediction.to_store(model, values.sites), self._inference.shared
        found = diagnosed.derived.quantities
        arrays |= labels.keep_for_later(info, setup, shared, prediction.can_predict(arrays), found)
        if shared is not None:
            tables |= parameters.tables(
                shared.parameters, diagnosed.derived.quantities, info["ratios"]
            )
            of_cells = np.full((len(self._inference.centres), len(info["quantities"])), -1)
            of_cells[self._inference.status == 0] = arrays["parameter_of_cell"]
            arrays["parameter_of_cell"] = of_cells
        result = Posterior.of(tables, info, arrays, groups | self._of_prior(prior()))
        result.remark(self._rows.remarks)
        result.remark(
            note(f"The prior is {model.prior.words}.") + verdict.remarks + checked.remarks + runs
        )
        if "shifts" in values.sites:
            drawn = np.asarray(values.sites["shifts"])
            shifts, errors = drawn.mean(axis=(0, 1)), drawn.std((0, 1), ddof=1)
            tables["sources"] = labels.source_table(setup, shifts, errors)
            result.remark(fit_checks.of_shifts(setup, shifts))
        return result

    def _sensitivity(self, diagnosed: Diagnosed, results: pd.DataFrame) -> pd.DataFrame:
        inference, values, derived = self._inference, diagnosed.draws.values, diagnosed.derived
        if inference.setup.propagated:
            # What those sources add to a draw responds to neither the prior nor the likelihood.
            derived = as_sampled(inference, self._rows, values.sites)
        chains, columns = len(values.discrepancy), derived.quantities.columns
        draws = {name: by_chain(columns[name], chains) for name in inference.setup.quantities.names}
        return sensitivity_table(inference.model, values, draws, results.loc[self._cells])

    def _least_squares(self) -> pd.DataFrame:
        """The χ² fit, in those of the result's cells that it solves."""
        shown, fit = self._inference.shown, self.joint
        values, errors = (np.asarray(each)[shown] for each in (fit.values, fit.errors))
        columns = {"cell": self._cells[: len(shown)]}
        for k, name in enumerate(self._inference.setup.functions):
            columns |= {name: values[:, k], f"{name}_err": errors[:, k]}
        return pd.DataFrame(columns)[np.asarray(fit.status)[shown] == 0].reset_index(drop=True)

    def _tables(
        self, diagnosed: Diagnosed, mean: np.ndarray, pointwise: dict[str, np.ndarray]
    ) -> dict[str, pd.DataFrame]:
        inference, sites = self._inference, diagnosed.draws.values.sites
        setup, problem = inference.setup, inference.model.problem
        functions = sites["functions"].mean(axis=(0, 1))
        fitted, pull = run_once(_fit_and_pulls, problem, functions, mean)
        cell_chi2 = np.bincount(np.asarray(problem.cell), pull**2, len(setup.centres))
        draws, names = diagnosed.derived.quantities, setup.quantities.names
        further = self._rows.centres[len(inference.shown) :]
        results = (
            pd.concat([inference.centres, further], ignore_index=True)
            if len(further)
            else inference.centres
        )
        chi2 = np.pad(cell_chi2[inference.shown], (0, len(further)))
        results = results.join(pd.DataFrame(draws.table(names) | {"chi2": chi2}, self._cells))
        results = results.assign(status=labels.reasons(np.pad(inference.status, (0, len(further)))))
        results = results.join(diagnosed.convergence.columns(setup.functions))
        for name in setup.quantities.ratios:
            ends = draws.ends(name).items()
            results = results.assign(**{key: pd.Series(each, self._cells) for key, each in ends})
        points = labels.point_table(setup, fit=fitted, pull=pull, **pointwise)
        points["cell"] = inference.result_rows()[points["cell"].to_numpy()]
        return {
            "results": labels.in_order(results, setup.process),
            "points": points,
            "experiments": labels.experiments_of_posterior(setup, pull, sites.get("shifts")),
        }

    def _groups(self, diagnosed: Diagnosed) -> dict[str, xr.Dataset]:
        inference, values = self._inference, diagnosed.draws.values
        model = inference.model
        observed = np.asarray(model.likelihood.observed(model.problem.value))
        groups = {
            "log_likelihood": xr.Dataset({"value": (_BY_POINT, values.log_likelihood)}),
            "log_prior": xr.Dataset({k: (_BY_DRAW, v) for k, v in values.log_prior.items()}),
            "posterior_predictive": xr.Dataset({"value": (_BY_POINT, values.predicted)}),
            "posterior": diagnostics.visible(diagnosed.posterior),
            "sample_stats": diagnosed.statistics.assign_attrs(tuning_steps=self._plan.warmup),
            "observed_data": xr.Dataset({"value": ("point", observed)}),
            "constant_data": places_of_cells(self._rows.centres.set_index(self._cells)),
        }
        if hidden := [name for name in diagnosed.posterior if name not in groups["posterior"]]:
            groups["unconstrained_posterior"] = diagnosed.posterior[hidden]
        return {name: _numbered(group).assign_attrs(_ORIGIN) for name, group in groups.items()}

    def _of_prior(self, prior: Sites | None) -> dict[str, xr.Dataset]:
        if prior is None:
            return {}
        sites = {name: each for name, each in prior.items() if name != "value"}
        derived = as_sampled(self._inference, self._rows, sites)
        predicted = _numbered(xr.Dataset({"value": (_BY_POINT, prior["value"])}))
        groups = {"prior": self._dataset(sites, derived), "prior_predictive": predicted}
        return {name: group.assign_attrs(_ORIGIN) for name, group in groups.items()}

    def _dataset(self, sites: Sites, derived: Derived) -> xr.Dataset:
        """The quantities in the rows that are shown, and the model's other sites."""
        inference, chains, sites = self._inference, len(sites["functions"]), sites | derived.sites
        setup = inference.setup
        variables = by_cell(derived.quantities, list(setup.quantities.names), chains)
        for name, each in derived.of_sources.items():
            variables[name] = ((*_BY_DRAW, "assumption"), by_chain(each, chains))
        if inference.shared is not None:
            moved = by_chain(derived.quantities.columns[PARAMETERS], chains)
            sites = sites | {"parameters": jax.device_put(moved)}
        taken = {*variables, *setup.centres, "cell", *_BY_DRAW}
        for name, values in sites.items():
            stored = RENAMED + name if name in taken else name
            # A latent site with such a name is there already, under the other.
            if name in ("functions", "mean") or (stored != name and stored in sites):
                continue
            axes = self._plates.get(name, [f"{name}_{axis}" for axis in range(values.ndim - 2)])
            # The user's plates may run over more cells than the result shows.
            axes = [f"{a}_of_prior" if a in ("cell", "point", *sites) else a for a in axes]
            variables[stored] = ((*_BY_DRAW, *axes), np.asarray(values))
        dataset = xr.Dataset(variables)
        names = {
            "source": setup.source_names,
            "function": inference.model.grid.functions,
            "assumption": [each.name for each in setup.propagated],
            "parameter": parameters.labels(inference.shared.parameters) if inference.shared else [],
        }
        named = {key: list(v) for key, v in names.items() if dataset.sizes.get(key) == len(v)}
        return _numbered(dataset.assign_coords(named).assign_coords(cell=self._cells))


@jax.jit
def _fit_and_pulls(
    problem: Problem, functions: jax.Array, shifted_mean: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return problem.mean(functions), (problem.value - shifted_mean) / problem.own_error()


def _numbered(group: xr.Dataset) -> xr.Dataset:
    plain = [name for name in group.dims if name not in group.coords]
    return group.assign_coords({name: np.arange(group.sizes[name]) for name in plain})
