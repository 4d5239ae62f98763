"""From the sampler's arrays, which have no names, to a Posterior in ArviZ's schema."""

from collections.abc import Callable
from importlib.metadata import version
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayes_sf.bayes import prediction
from bayes_sf.bayes.diagnostics import rhat_ess, with_arviz
from bayes_sf.bayes.diagnostics.with_arviz import RHAT
from bayes_sf.bayes.samplers.draws import site_dimensions
from bayes_sf.bayes.samplers.plans import Plan
from bayes_sf.bayes.samplers.sampling import Draws
from bayes_sf.bayes.sites import RENAMED, Sites
from bayes_sf.core.compiling import run_once
from bayes_sf.core.estimate import Estimate
from bayes_sf.core.problem import Problem
from bayes_sf.preparation.posterior.inference import Inference
from bayes_sf.preparation.posterior.options import ModelOptions
from bayes_sf.remarks import note
from bayes_sf.results.derived import experiments, parameters, posterior_draws
from bayes_sf.results.derived.posterior_draws import Derived
from bayes_sf.results.diagnostics import convergence, fit_warnings, local_check
from bayes_sf.results.diagnostics.convergence import Convergence
from bayes_sf.results.diagnostics.sensitivity import sensitivity_table
from bayes_sf.results.info import Info
from bayes_sf.results.labelling import labels
from bayes_sf.results.posterior import Posterior, by_cell, places_of_cells
from bayes_sf.uncertain.base import PARAMETERS
from bayes_sf.uncertain.draws import by_chain
from bayes_sf.version import __version__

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

    draws: Draws
    derived: Derived
    posterior: xr.Dataset
    statistics: xr.Dataset
    convergence: Convergence


class PosteriorLabels:
    def __init__(self, inference: Inference, plan: Plan, joint: Estimate, seed: int) -> None:
        """``joint`` is the χ² fit of the same cells."""
        self._inference, self._plan, self.joint, self._seed = inference, plan, joint, seed
        self._rows = posterior_draws.shown_rows(inference)
        further = np.arange(len(self._rows.centres) - len(inference.shown)) + len(inference.centres)
        self._cells = np.append(inference.result_rows()[inference.shown], further)
        self._plates = site_dimensions(inference.model)

    def too_soon(self, draws: Draws, modes: int) -> bool:
        """Whether more draws are to come, and a glance shows that `diagnose` would want them."""
        if draws.length >= self._plan.draws or modes > 1:
            return False
        sites = draws.values.sites
        shown = (name for name in sites if name != "mean" and not name.startswith("_"))
        return any(rhat_ess.worst_rhat(np.asarray(sites[name])) > RHAT for name in shown)

    def diagnose(self, draws: Draws, modes: int) -> Diagnosed:
        setup, plan, sites = self._inference.setup, self._plan, draws.values.sites
        derived = posterior_draws.of_posterior(
            self._inference, self._rows, sites, self.joint, self._seed
        )
        posterior = self._dataset(sites, derived)
        found = {name: (_BY_DRAW, each) for name, each in draws.statistics.items()}
        statistics = _numbered(xr.Dataset(found))
        sampled = posterior.drop_vars(setup.quantities.names[len(setup.functions) :])
        verdict = convergence.diagnose(
            sampled, statistics, plan.exact, plan.sampler, modes, plan.target_accept
        )
        return Diagnosed(draws, derived, posterior, statistics, verdict)

    def posterior(
        self, diagnosed: Diagnosed, prior: Callable[[], Sites | None], options: ModelOptions
    ) -> Posterior:
        """The prior is drawn last, when the diagnostics no longer need their memory."""
        setup, model, verdict = self._inference.setup, self._inference.model, diagnosed.convergence
        values, groups = diagnosed.draws.values, self._groups(diagnosed)
        checked = convergence.check_predictions(groups, np.asarray(values.discrepancy))
        mean = np.asarray(values.sites["mean"]).mean(axis=(0, 1), dtype=float)
        in_run, runs = local_check.of_residuals(self._inference, mean, options)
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
        result = Posterior(tables, info, arrays, groups | self._of_prior(prior()))
        result.remark(self._rows.remarks)
        result.remark(
            note(f"The prior is {model.prior.words}.") + verdict.remarks + checked.remarks + runs
        )
        if "shifts" in values.sites:
            drawn = np.asarray(values.sites["shifts"])
            shifts, errors = drawn.mean(axis=(0, 1)), drawn.std((0, 1), ddof=1)
            tables["sources"] = labels.source_table(setup, shifts, errors)
            result.remark(fit_warnings.of_shifts(setup, shifts))
        return result

    def _sensitivity(self, diagnosed: Diagnosed, results: pd.DataFrame) -> pd.DataFrame:
        inference, values, derived = self._inference, diagnosed.draws.values, diagnosed.derived
        if inference.setup.propagated:
            # What those sources add to a draw responds to neither the prior nor the likelihood.
            derived = posterior_draws.as_sampled(inference, self._rows, values.sites)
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
            "experiments": experiments.of_posterior(setup, pull, sites.get("shifts")),
        }

    def _groups(self, diagnosed: Diagnosed) -> dict[str, xr.Dataset]:
        inference, values = self._inference, diagnosed.draws.values
        model = inference.model
        observed = np.asarray(model.likelihood.observed(model.problem.value))
        groups = {
            "log_likelihood": xr.Dataset({"value": (_BY_POINT, values.log_likelihood)}),
            "log_prior": xr.Dataset({k: (_BY_DRAW, v) for k, v in values.log_prior.items()}),
            "posterior_predictive": xr.Dataset({"value": (_BY_POINT, values.predicted)}),
            "posterior": with_arviz.visible(diagnosed.posterior),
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
        derived = posterior_draws.as_sampled(self._inference, self._rows, sites)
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
