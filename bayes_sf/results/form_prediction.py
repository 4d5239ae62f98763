"""The forms of a fit or a posterior, at other points than the data's."""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bayes_sf.errors import InputError
from bayes_sf.processes.quantities import Quantities, quantities_at
from bayes_sf.processes.registry import PROCESSES
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.fit import Fit
from bayes_sf.results.info import FormInfo, Info
from bayes_sf.results.labelling import labels
from bayes_sf.results.posterior import Posterior, moment_columns, quantile_columns
from bayes_sf.results.stored_forms import restore

_KEPT = ("parameters", "correlations", "differences", "parts", "sources")


class _Predictor(NamedTuple):
    centres: pd.DataFrame
    functions: Callable[[Array], Array]
    """From the parameters (P,) to (B, K)."""
    quantities: Quantities
    info: Info


def has_forms(result: Extraction) -> bool:
    return bool(result.info.get("forms"))


def predict_form(result: Extraction, at: Mapping[str, np.ndarray]) -> Extraction:
    """The same kind of result at the points ``x`` and ``Q2``, for each target unless one is named.

    It has the quantities that follow a form or, if those settle every function, all of them.
    """
    predictor = _predictor(result, _centres(result.info["forms"], at))
    tables = {name: result.tables[name] for name in _KEPT if name in result.tables}
    tables["points"] = result.tables["points"].assign(cell=-1)
    if isinstance(result, Fit):
        return _of_fit(result, predictor, tables)
    return _of_posterior(result, predictor, tables)


def _centres(forms: list[FormInfo], at: Mapping[str, np.ndarray]) -> pd.DataFrame:
    families = pd.DataFrame([form["family"] for form in forms]).dropna().drop_duplicates()
    centres = pd.DataFrame({key: at[key] for key in ("x", "Q2", *families) if key in at})
    if "Q2" not in centres:
        centres.insert(1, "Q2", np.nan)
    if centres["Q2"].isna().any() and any({"Q2", "W2"} & {*form["variables"]} for form in forms):
        raise InputError("The form depends on Q2. Give it for each point.")
    for key in families:
        if key not in centres:
            centres = families[[key]].drop_duplicates().merge(centres, how="cross")
        elif unknown := set(centres[key]) - set(families[key]):
            raise InputError(f"The result has no {key} {min(unknown)}. Choose one that it has.")
    return centres[["x", "Q2", *families]].assign(n=0)


def _predictor(result: Extraction, centres: pd.DataFrame) -> _Predictor:
    forms = result.info["forms"]
    names = list(dict.fromkeys(form["quantity"] for form in forms))
    x, q2 = (jnp.asarray(centres[key].to_numpy(float)) for key in ("x", "Q2"))
    curves = list(map(restore, forms))

    def formed(parameters: Array) -> Array:
        values = jnp.full((len(centres), len(names)), jnp.nan)
        for form, curve in zip(forms, curves, strict=True):
            own = np.flatnonzero(
                (centres[list(form["family"])] == pd.Series(form["family"])).all(axis=1)
            )
            values = values.at[own, names.index(form["quantity"])].set(
                curve(x[own], q2[own], parameters)
            )
        return values

    info = copy.deepcopy(result.info)
    quantities = _all_quantities(result, centres, names)
    if quantities is None:
        unit = np.broadcast_to(np.eye(len(names)), (len(centres), len(names), len(names)))
        alone = Quantities(
            tuple(names), unit, 0 * unit[..., 0], 0 * unit, np.zeros(len(names), bool)
        )
        info.update({"functions": names, "quantities": names, "ratios": []})
        return _Predictor(centres, formed, alone, info)
    tied = [quantities.names.index(name) for name in names]

    def functions(parameters: Array) -> Array:
        """Each form is a linear condition on the functions, as in `estimators.forms.ties`."""
        values = formed(parameters)
        rows = quantities.numerator[:, tied] - values[..., None] * quantities.denominator[:, tied]
        right = values * ~quantities.is_ratio[tied] - quantities.constant[:, tied]
        return jnp.linalg.solve(rows, right[..., None])[..., 0]

    info.update({"quantities": list(quantities.names), "ratios": quantities.ratios})
    return _Predictor(centres, functions, quantities, info)


def _all_quantities(
    result: Extraction, centres: pd.DataFrame, names: list[str]
) -> Quantities | None:
    """Those of the process, if the forms settle them with no assumption or user's code."""
    process = PROCESSES.get(result.info["process"])
    if process is None or len(names) < len(result.functions):
        return None
    if process.derived and centres["Q2"].isna().any():
        return None
    columns = {str(key): column.to_numpy() for key, column in centres.items()}
    quantities = quantities_at(process, result.functions, columns)
    return quantities if set(names) <= set(quantities.names) else None


def _of_fit(fit: Fit, predictor: _Predictor, tables: dict[str, pd.DataFrame]) -> Fit:
    """The errors are linear in the parameters."""
    centres, functions, quantities, info = predictor
    table = fit.tables["parameters"]
    if (table["status"][table["kind"] == "form"] != "ok").any():
        raise InputError("This fit did not converge, or is degenerate, so it cannot predict.")
    best = np.nan_to_num(table["value"].to_numpy())
    values, jacobian = jax.device_get(
        jax.jit(lambda p: (functions(p), jax.jacfwd(functions)(p)))(best)
    )
    solved = np.isfinite(values).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
    values = np.where(solved[:, None], values, np.nan)
    jacobian = np.where(solved[:, None, None], jacobian, 0.0)

    slopes, unfitted = quantities.slopes(values), np.nan_to_num(fit.arrays["parameter_unfitted"])
    gradients = slopes @ jacobian
    parts = np.nan_to_num(fit.arrays["parameter_parts"])
    budget = np.einsum("bqi,ijs,bqj->bqs", gradients, parts, gradients, optimize=True)
    budget[~solved] = np.nan
    columns: dict[str, np.ndarray] = {}
    for (name, value), variance in zip(
        quantities.named(values).items(), budget.sum(-1).T, strict=True
    ):
        columns |= {name: value, f"{name}_err": np.sqrt(np.maximum(variance, 0))}
    results = centres.assign(**columns, chi2=0.0, status=np.where(solved, "ok", "not finite"))
    for name in quantities.ratios:
        results[f"{name}_lo"] = results[name] - results[f"{name}_err"]
        results[f"{name}_hi"] = results[name] + results[f"{name}_err"]

    fitted = parts[..., : parts.shape[-1] - unfitted.shape[1]].sum(axis=-1)
    arrays = {
        "covariance_blocks": np.zeros((*values.shape, values.shape[1])),
        "covariance_factor": jacobian @ np.hstack([_root(fitted), unfitted]),
        "budget": budget,
        "slopes": slopes,
        "responses": jacobian @ np.nan_to_num(fit.arrays["parameter_responses"]),
        "direct": np.zeros((*slopes.shape[:2], unfitted.shape[1])),
    }
    of_parameters = ("covariance", "responses", "parts", "unfitted")
    arrays |= {f"parameter_{name}": fit.arrays[f"parameter_{name}"] for name in of_parameters}
    return Fit({"results": labels.in_order(results), **tables}, info, arrays)


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with ``R Rᵀ = covariance``, whose parameters may differ in size by many powers of ten."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * axes * np.sqrt(np.maximum(variances, 0))


def _of_posterior(
    posterior: Extraction, predictor: _Predictor, tables: dict[str, pd.DataFrame]
) -> Posterior:
    centres, functions, quantities, info = predictor
    old = posterior.draws()
    if old.sizes.get("parameter") != len(posterior.tables["parameters"]):
        raise InputError("The slice lacks parameters that the form needs. Predict from the whole.")
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(functions)))(old["parameters"].to_numpy()))
    solved = np.isfinite(values).all(axis=(0, 1, 3))
    axes = ("chain", "draw", "cell")
    named = {name: (axes, each[..., solved]) for name, each in quantities.named(values).items()}
    draws = old.drop_dims("cell").assign(named).assign_coords(cell=np.flatnonzero(solved))
    results = centres.join(moment_columns(draws, quantities.names))
    results = results.assign(chi2=0.0, status=np.where(solved, "ok", "not finite"))
    results = results.join(quantile_columns(draws, quantities.ratios))
    places = (
        centres[solved].rename_axis("cell").astype({k: object for k in centres if k == "target"})
    )
    groups = {name: group for name, group in posterior.groups.items() if name != "prior"}
    groups |= {"posterior": draws, "constant_data": places.dropna(axis=1, how="all").to_xarray()}
    return Posterior({"results": labels.in_order(results), **tables}, info, groups=groups)
