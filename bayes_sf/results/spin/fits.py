"""A fit of asymmetries, completed with what joins its cells: WW's integral and the neutron.

Both are smooth maps of the cells' quantities. The noise is written out as M independent shifts,
each of which goes through the map, and the covariance and the budget are summed from them.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.core.estimate import Estimate
from bayes_sf.errors import InputError
from bayes_sf.preparation.setup import Setup
from bayes_sf.processes.asymmetry.formulas import ASYMMETRY
from bayes_sf.processes.quantities import quantities_at
from bayes_sf.remarks import note
from bayes_sf.results import responses
from bayes_sf.results.fit import Fit
from bayes_sf.results.labelling import labels
from bayes_sf.results.spin import unpolarized
from bayes_sf.results.spin.neutron import NAMES, OMEGA, Neutron, find_neutron
from bayes_sf.results.spin.twist_two import Integral, integral_of_cells

Part = tuple[str, str]
"""The kind and the name of a part of the budget."""

_LARGEST = 10_000_000
"""Cells times shifts."""
_STEP = 1e-4


class _Noise(NamedTuple):
    """The quantities, and how they move with each independent shift."""

    values: np.ndarray
    """(B, Q)"""
    shifts: np.ndarray
    """(M, B, Q). The sources come first, and the unfitted assumptions last."""
    parts: list[Part]
    """(M,)"""
    unfitted: list[str]


def complete_fit(fit: Fit, setup: Setup, estimate: Estimate) -> Fit:
    """A fit of any other process is returned as it is."""
    if setup.process is not ASYMMETRY or not fit.solved.any():
        return fit
    fit.arrays |= unpolarized.tabulate(fit, setup.unknowns)
    neutron, remarks = find_neutron(fit.results, setup.unknowns)
    twist_two = setup.unknowns.twist_two
    if neutron is None and twist_two is None:
        fit.remark(remarks)
        return fit
    if len(setup.centres) * (len(setup.data) + len(setup.source_names)) > _LARGEST:
        cure = f"takes at most {_LARGEST:,} cells × points. Group the points with --bins."
        if twist_two is not None:
            raise InputError(f"g2=WW {cure}")
        fit.remark(note(f"The neutron is left out: it {cure}"))
        return fit

    noise, functions = _noise_of(fit, setup, estimate), setup.functions
    if twist_two is not None:
        noise = _with_integral(noise, integral_of_cells(setup, twist_two, estimate))
        # g2/F1 now depends on other cells too, so the covariance must hold it.
        functions = ASYMMETRY.functions
    if neutron is not None:
        noise = _with_neutron(noise, neutron, fit.quantities)
    completed = _restated(fit, setup, functions, noise, neutron)
    completed.remark(remarks)
    return completed


def _noise_of(fit: Fit, setup: Setup, estimate: Estimate) -> _Noise:
    data = setup.data
    of_reference = labels.is_of_reference(setup)
    names = np.where(of_reference, "centring reference", np.array(setup.source_names, object))
    parts = [("source", name) for name in names] + [("file", name) for name in data.points["file"]]
    of_points = np.diag(data.error)
    if data.covariance is not None:
        variances, directions = np.linalg.eigh(data.covariance)
        of_points = np.hstack([of_points, directions * np.sqrt(np.maximum(variances, 0))])
        parts += [("matrix", "covariance matrix")] * len(data)
    unfitted = [each.name for each in setup.unfitted]
    parts += [("source", f"assumed {name}") for name in unfitted]

    factor = fit.arrays["covariance_factor"]
    of_functions = [
        fit.arrays["responses"],
        responses.to_shifts(estimate, setup.rows.values(of_points)),
        factor[..., factor.shape[-1] - len(unfitted) :],
    ]
    shifts = fit.slopes @ np.concatenate(of_functions, axis=-1)
    shifts[..., len(parts) - len(unfitted) :] += fit.arrays["direct"]
    values = fit.results[fit.quantities].to_numpy()
    return _Noise(values, np.nan_to_num(np.moveaxis(shifts, -1, 0)), parts, unfitted)


def _with_integral(noise: _Noise, integral: Integral) -> _Noise:
    count, linear = len(integral.constant), integral._replace(constant=0 * integral.constant)
    values = noise.values + integral.change(noise.values, np.zeros(count))
    shifts = noise.shifts + linear.change(noise.shifts, np.zeros(count))
    of_prior = linear.change(np.zeros_like(values), np.eye(count))
    end = len(shifts) - len(noise.unfitted)
    parts = [*noise.parts[:end], *[("source", "assumed g2")] * count, *noise.parts[end:]]
    shifts = np.concatenate([shifts[:end], of_prior, shifts[end:]])
    return _Noise(values, shifts, parts, noise.unfitted)


def _with_neutron(noise: _Noise, neutron: Neutron, names: list[str]) -> _Noise:
    unfitted = [*noise.unfitted, OMEGA]
    shifts = np.concatenate([noise.shifts, np.zeros_like(noise.shifts[:1])])
    units = dict(zip(unfitted, np.eye(len(shifts))[-len(unfitted) :], strict=True))
    order = [names.index(name) for name in NAMES]

    def derived(quantities: np.ndarray, assumed: Mapping[str, np.ndarray]) -> np.ndarray:
        proton, deuteron = (quantities[..., rows, :][..., order] for rows in neutron[:2])
        return neutron.of(proton, deuteron, assumed)[..., np.argsort(order)]

    up, down = (
        derived(noise.values + step * shifts, {name: step * unit for name, unit in units.items()})
        for step in (_STEP, -_STEP)
    )
    return _Noise(
        np.vstack([noise.values, derived(noise.values, {})]),
        np.concatenate([shifts, (up - down) / (2 * _STEP)], axis=1),
        [*noise.parts, ("source", f"assumed {OMEGA}")],
        unfitted,
    )


def _restated(
    fit: Fit, setup: Setup, functions: tuple[str, ...], noise: _Noise, neutron: Neutron | None
) -> Fit:
    """The fit with these values, and with a covariance that is all in its ``factor``."""
    results, at = fit.results.copy(), setup.at_centres()
    if neutron is not None:
        results = pd.concat([results, neutron.centres], ignore_index=True)
        at = {
            key: np.append(column, neutron.at.get(key, column[neutron.protons]))
            for key, column in at.items()
        }
    shifts, unsolved = np.moveaxis(noise.shifts, 0, -1), np.isnan(noise.values[:, 0])
    shifts[unsolved] = 0
    listed = fit.tables["parts"][["kind", "name"]].itertuples(index=False, name=None)
    parts = list(dict.fromkeys([*listed, *noise.parts]))
    budget = shifts**2 @ np.eye(len(parts))[[parts.index(part) for part in noise.parts]]
    budget[unsolved] = np.nan
    results[fit.quantities] = noise.values
    results[[f"{name}_err" for name in fit.quantities]] = np.sqrt(budget.sum(axis=-1))

    slopes = quantities_at(ASYMMETRY, functions, at).numerator
    factor, last = shifts[:, : len(functions)], slice(len(noise.parts) - len(noise.unfitted), None)
    arrays = {key: array for key, array in fit.arrays.items() if not key.startswith("covariance_")}
    arrays |= {
        "covariance_blocks": np.zeros((len(results), len(functions), len(functions))),
        "covariance_factor": factor,
        "budget": budget,
        "slopes": slopes,
        "responses": factor[..., : len(setup.source_names)],
        "direct": shifts[..., last] - slopes @ factor[..., last],
    }
    tables = {"results": results, "parts": pd.DataFrame(parts, columns=["kind", "name"])}
    info = fit.info | {"functions": list(functions), "unfitted": noise.unfitted}
    return dataclasses.replace(fit, tables=fit.tables | tables, info=info, arrays=arrays)
