"""From the sampler's arrays, which have no names, to a Posterior in ArviZ's schema."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayes_sf.bayes import prediction
from bayes_sf.bayes.diagnostics import rhat_ess
from bayes_sf.bayes.diagnostics.with_arviz import RHAT
from bayes_sf.bayes.samplers.draws import site_dimensions
from bayes_sf.bayes.samplers.plans import Plan
from bayes_sf.bayes.samplers.sampling import Draws
from bayes_sf.bayes.sites import RENAMED, Sites
from bayes_sf.core.problem import Problem
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.preparation.posterior.inference import Inference
from bayes_sf.remarks import note
from bayes_sf.results.diagnostics import convergence, fit_warnings
from bayes_sf.results.diagnostics.convergence import Convergence
from bayes_sf.results.info import Info
from bayes_sf.results.labelling import labels
from bayes_sf.results.posterior import Posterior, moment_columns, quantile_columns
from bayes_sf.results.unfitted_draws import Unfitted

_BY_DRAW = ("chain", "draw")
_BY_POINT = (*_BY_DRAW, "point")
_ASSUMED = "assumed"


class Judged(NamedTuple):
    """The draws so far, and whether they suffice."""

    draws: Draws
    posterior: xr.Dataset
    statistics: xr.Dataset
    convergence: Convergence


class PosteriorLabels:
    def __init__(self, inference: Inference, plan: Plan) -> None:
        self._inference, self._plan = inference, plan
        self._plates = site_dimensions(inference.model)

    def too_soon(self, draws: Draws) -> bool:
        """Whether more draws are to come, and a glance shows that `judge` would want them."""
        if draws.expanded.discrepancy.shape[1] >= self._plan.draws:
            return False
        sites = draws.expanded.sites
        judged = (name for name in sites if name != "mean" and not name.startswith("_"))
        return any(rhat_ess.worst_rhat(np.asarray(sites[name])) > RHAT for name in judged)

    def judge(self, draws: Draws, unfitted: Unfitted | None) -> Judged:
        setup = self._inference.setup
        posterior = self._dataset(draws.expanded.sites, unfitted)
        found = draws.statistics or {"diverging": np.zeros(draws.expanded.discrepancy.shape, bool)}
        statistics = _numbered(xr.Dataset({name: (_BY_DRAW, v) for name, v in found.items()}))
        sampled = posterior.drop_vars(setup.quantities.names[len(setup.functions) :])
        verdict = convergence.judge(sampled, statistics, self._plan.exact, self._plan.sampler)
        return Judged(draws, posterior, statistics, verdict)

    def posterior(
        self, judged: Judged, prior: Sites | None, options: PreparationOptions
    ) -> Posterior:
        setup, model, verdict = self._inference.setup, self._inference.model, judged.convergence
        expanded, groups = judged.draws.expanded, self._groups(judged, prior)
        effective = verdict.info["diagnostics"]["ess_bulk"]
        checked = convergence.judge_predictions(groups, np.asarray(expanded.discrepancy), effective)
        tables = self._tables(judged, checked.pointwise)
        info: Info = {
            **labels.describe(setup, options),
            "prior": model.prior.words,
            "likelihood": model.likelihood.name,
            "sampler": self._plan.sampler,
            "chains": judged.posterior.sizes["chain"],
            "draws": judged.posterior.sizes["draw"],
            "warmup": self._plan.warmup,
            **verdict.info,
            **checked.info,
            "verdicts": verdict.info["verdicts"] + checked.info["verdicts"],
        }
        result = Posterior(tables, info, prediction.to_store(model), groups)
        result.remark(
            note(f"The prior is {model.prior.words}.") + verdict.remarks + checked.remarks
        )
        if "shifts" in expanded.sites:
            drawn = np.asarray(expanded.sites["shifts"])
            shifts, errors = drawn.mean(axis=(0, 1)), drawn.std((0, 1), ddof=1)
            tables["sources"] = labels.source_table(setup, shifts, errors)
            result.remark(fit_warnings.of_shifts(setup, shifts))
        return result

    def _tables(self, judged: Judged, pointwise: dict[str, np.ndarray]) -> dict[str, pd.DataFrame]:
        inference, sites = self._inference, judged.draws.expanded.sites
        setup, problem = inference.setup, inference.model.problem
        means = (sites[name].mean(axis=(0, 1)) for name in ("functions", "mean"))
        fitted, pull = jax.device_get(_fit_and_pulls(problem, *means))
        cell_chi2 = np.bincount(np.asarray(problem.cell), pull**2, len(setup.centres))
        moments = moment_columns(judged.posterior, setup.quantities.names)
        results = inference.centres.join(moments.assign(chi2=cell_chi2[inference.shown]))
        results = results.assign(status=labels.reasons(inference.status))
        results = results.join(judged.convergence.columns(setup.functions))
        results = results.join(quantile_columns(judged.posterior, setup.quantities.ratios))
        points = labels.point_table(setup, fit=fitted, pull=pull, **pointwise)
        points["cell"] = inference.result_rows()[points["cell"].to_numpy()]
        return {"results": labels.in_order(results), "points": points}

    def _groups(self, judged: Judged, prior: Sites | None) -> dict[str, xr.Dataset]:
        inference, expanded = self._inference, judged.draws.expanded
        model = inference.model
        observed = np.asarray(model.likelihood.observed(model.problem.value))
        # Not coordinates of the posterior: ArviZ 1.x cannot summarize a group that has such.
        centres: pd.DataFrame = inference.centres[inference.status == 0].rename_axis("cell")
        texts = {key: object for key in ("target",) if key in centres}
        groups = {
            "log_likelihood": xr.Dataset({"value": (_BY_POINT, expanded.log_likelihood)}),
            "log_prior": xr.Dataset({k: (_BY_DRAW, v) for k, v in expanded.log_prior.items()}),
            "posterior_predictive": xr.Dataset({"value": (_BY_POINT, expanded.predicted)}),
            "posterior": judged.posterior,
            "sample_stats": judged.statistics,
            "observed_data": xr.Dataset({"value": ("point", observed)}),
            "constant_data": centres.astype(texts).dropna(axis=1, how="all").to_xarray(),
        }
        if prior is not None:
            groups["prior"] = self._dataset(prior, None)
        return {name: _numbered(group) for name, group in groups.items()}

    def _dataset(self, sites: Sites, unfitted: Unfitted | None) -> xr.Dataset:
        """The quantities in the cells that are shown, and the model's other sites."""
        inference = self._inference
        setup, shown = inference.setup, inference.shown
        quantities = setup.quantities.of(inference.own_functions(np.asarray(sites["functions"])))
        if unfitted is not None:
            quantities = quantities + unfitted.shifts
            if unfitted.parameters is not None:
                sites = sites | {"parameters": sites["parameters"] + unfitted.parameters}
        variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            name: ((*_BY_DRAW, "cell"), quantities[..., shown, q])
            for q, name in enumerate(setup.quantities.names)
        }
        if unfitted is not None and setup.unfitted:
            variables[_ASSUMED] = ((*_BY_DRAW, "assumption"), unfitted.normals)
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
            "assumption": [variation.name for variation in setup.unfitted],
        }
        named = {key: list(v) for key, v in names.items() if dataset.sizes.get(key) == len(v)}
        cells = inference.result_rows()[shown]
        return _numbered(dataset.assign_coords(named).assign_coords(cell=cells))


@jax.jit
def _fit_and_pulls(
    problem: Problem, functions: jax.Array, shifted_mean: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return problem.mean(functions), (problem.value - shifted_mean) / problem.own_error()


def _numbered(group: xr.Dataset) -> xr.Dataset:
    plain = [name for name in group.dims if name not in group.coords]
    return group.assign_coords({name: np.arange(group.sizes[name]) for name in plain})
