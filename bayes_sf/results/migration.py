"""Opening fits and posteriors that were saved in formats 1 and 2.

Those formats kept a covariance matrix in parts, where later ones keep a `Linear` and the
assumptions. `upgrade` builds what is missing from what is there, so that the rest of the package
meets one kind of result. No stored number is changed.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from bayes_sf.array_checks import PyTree
from bayes_sf.estimators.estimate import Covariance
from bayes_sf.physics.curves.curve import Formula
from bayes_sf.physics.kinematics import Columns, gamma2
from bayes_sf.physics.terms import Formulas, quantities_at
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.fit import Fit
from bayes_sf.results.linear import ErrorCauses, Linear, Response, root
from bayes_sf.results.propagation import Derivation
from bayes_sf.uncertain import PARAMETERS

_WW_COEFFICIENTS = 7
"""The number of sources that format 2 kept for the Wandzura-Wilczek g2 of each target."""


def upgrade(result: Extraction) -> None:
    """Complete a loaded result, in place, with what format 3 added."""
    info, process = result.info, result.process
    info.setdefault("ratios", Formulas.of(process, result.functions, ()).ratios)
    # These formats kept no assumed function, so none can be evaluated at new points.
    info["derivation"] = {
        "functions": result.functions,
        "assumed": list(process.known),
        "sources": [],
        "curves": {},
    }
    if isinstance(result, Fit):
        _upgrade_fit(result)
        return
    for name in result.ratios:
        if f"{name}_lo" not in result.results:
            result.tables["results"] = result.results.assign(**result.uncertain.ends(name))
    if "source" in result.draws().coords:
        names = map(str, result.draws()["source"].to_numpy())
        of_centring = [name for name in names if name.removeprefix("reference ").isdigit()]
        info["source_parts"] = dict.fromkeys(of_centring, "centring reference")
    vars(result).pop("uncertain", None)


def _upgrade_fit(fit: Fit) -> None:
    linear = _linear(fit)
    fit.info["budgeted"] = "responses" in fit.arrays
    fit.keep(linear)
    if any(f"{name}_lo" not in fit.results for name in fit.ratios):
        rows = Derivation(fit.process, (*fit.functions,), {}, (), {}, None).rows(fit.results)
        for name in fit.ratios:
            fit.tables["results"] = fit.results.assign(**rows(linear).ends(name))


def _linear(fit: Fit) -> Linear:
    """Build a `Linear` from the stored covariance and the stored responses to the sources.

    What the sources do not explain of the covariance counts as the points' own errors.
    """
    arrays, (count, size) = fit.arrays, (len(fit.results), len(fit.functions))
    parts = {part: i for i, part in enumerate(fit.parts)}
    stored: PyTree = [arrays.get(f"covariance_{name}") for name in Covariance._fields]
    whole = Covariance(*stored)
    variances, axes = np.linalg.eigh(np.nan_to_num(whole.blocks))
    blocks, factor = axes * np.sqrt(np.maximum(variances, 0))[:, None], np.asarray(whole.factor)
    rest, signs = np.zeros((count * size, 0)), np.zeros(0)
    if whole.dense is not None or whole.link_cells is not None:
        across = whole._replace(blocks=0 * blocks, factor=whole.factor[..., :0])
        rest, signs = root(np.asarray(across.matrix()))
    known = arrays.get("responses", factor[..., :0])
    centring = parts.get(("source", "centring reference"))
    of_known = [parts.get(("source", n), centring) for n in fit.info.get("source_names", [])]
    of_factor = [parts["source", f"assumed {name}"] for name in fit.info.get("unfitted", [])]
    unfitted = len(of_factor)
    if ("source", "assumed g2") in parts and "g2" not in fit.info["unfitted"]:
        targets = fit.tables["points"]["target"].nunique() if "target" in fit.results else 1
        of_factor = [parts["source", "assumed g2"]] * _WW_COEFFICIENTS * targets + of_factor
    of_functions = np.concatenate([known, known, rest.reshape(count, size, -1), factor], axis=-1)
    # The known sources are added under their names, and taken off again from the points' part.
    sign = np.hstack([np.repeat([1, -1], known.shape[-1]), signs, np.ones(factor.shape[-1])])
    of_source = np.zeros(len(sign), int)
    of_source[: known.shape[-1]] = of_known[: known.shape[-1]]
    of_source[len(sign) - len(of_factor) :] = of_factor

    slopes = np.nan_to_num(_slopes(fit))
    shifts = slopes @ np.nan_to_num(of_functions)
    shifts[..., len(sign) - unfitted :] += np.nan_to_num(arrays.get("direct", 0.0))
    of_parameters, own_parts, own_signs = _of_parameters(fit)
    shifts = np.pad(shifts, ((0, 0), (0, 0), (0, len(own_signs))))
    places = (np.arange(count * size), np.arange(count + 1) * size)
    of_source, signs = np.append(of_source, own_parts).astype(int), np.append(sign, own_signs)
    nowhere = np.zeros((count * size, 0))
    noise, columns = (
        ErrorCauses(fit.parts, np.zeros(count * size, int), of_source, nowhere, signs),
        {},
    )
    for q, name in enumerate(fit.quantities):
        own = sparse.csr_array(((slopes[:, q, None] @ blocks).ravel(), *places))
        columns[name] = Response(fit.results[name].to_numpy(), own, nowhere[:count], shifts[:, q])
    if of_parameters is not None:
        value = fit.tables["parameters"]["value"].to_numpy()
        padded = np.pad(of_parameters, ((0, 0), (len(sign), 0)))
        columns[PARAMETERS] = Response.to_sources(value, padded, noise)
    return Linear(columns, noise)


def _slopes(fit: Fit) -> np.ndarray:
    """Return (B, Q, K) the derivatives of the quantities with respect to the functions."""
    if "slopes" in fit.arrays:
        return fit.arrays["slopes"]
    centres = {key: fit.results[key].to_numpy(float) for key in ("x", "Q2")}
    values = fit.results[fit.functions].to_numpy()
    return quantities_at(fit.process, fit.functions, centres).slopes(values)


def _of_parameters(fit: Fit) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """Return the errors of a form's parameters as shifts (P, S), with the part and sign of each.

    Their correlation with the free cells was not stored. An integral therefore takes the parameters
    only if it needs no such cell.
    """
    if "parameter_parts" not in fit.arrays:
        return None, np.zeros(0), np.zeros(0)
    roots = [root(each) for each in np.nan_to_num(fit.arrays["parameter_parts"]).T]
    shifts, signs = zip(*roots, strict=True)
    parts = np.repeat(np.arange(len(roots)), list(map(len, signs)))
    return np.hstack(shifts), parts, np.concatenate(signs)


def unpolarized(result: Extraction) -> Mapping[str, Formula]:
    """Return an R and an F2 that give the F1 which format 2 kept at each cell's x, as a table in
    Q².
    """
    table, logs = result.arrays["F1"], np.log(result.arrays["F1_Q2"])
    cells = result.results[: len(table)]

    def f1(x: float, q2: float, target: str | None) -> float:
        """Interpolate ln F1 by a cubic in ln Q² through the nearest four values."""
        of_target = cells["target"] == target if target and "target" in cells else True
        row = table[np.argmax((cells["x"] == x) & of_target)]
        distance = np.where(row > 0, logs - np.log(q2), np.inf)
        nearest = np.argsort(np.abs(distance))[:4]
        if not np.abs(distance[nearest]).max() <= 4.01 * (logs[1] - logs[0]):
            return np.nan
        return float(np.exp(np.polyfit(distance[nearest], np.log(row[nearest]), 3)[-1]))

    def f2(at: Columns) -> np.ndarray:
        x, q2 = np.asarray(at["x"]), np.asarray(at["Q2"])
        sizes = list(map(f1, x, q2, np.asarray(at.get("target", np.full(len(x), None)))))
        return np.asarray(2 * x * sizes / (1 + gamma2(x, q2)))

    return {"R": lambda at: 0 * at["x"], "F2": f2}
