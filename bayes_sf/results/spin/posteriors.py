"""A posterior of asymmetries, completed draw by draw with WW's integral and the neutron."""

import dataclasses

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sf.bayes.priors.box import BOX
from bayes_sf.preparation.posterior.inference import Inference
from bayes_sf.processes.asymmetry.formulas import ASYMMETRY
from bayes_sf.results.diagnostics import convergence
from bayes_sf.results.posterior import Posterior, moment_columns
from bayes_sf.results.spin import unpolarized
from bayes_sf.results.spin.neutron import NAMES, OMEGA, Neutron, find_neutron
from bayes_sf.results.spin.twist_two import integral_of_cells


def complete_shifts(
    inference: Inference, sites: dict[str, np.ndarray], unfitted: np.ndarray | None, seed: int
) -> np.ndarray | None:
    """(chain, draw, B, Q) to add to the quantities: ``unfitted``, and what asymmetries need."""
    setup, boxed = inference.setup, inference.model.prior == BOX
    twist_two = setup.unknowns.twist_two
    if twist_two is None and (unfitted is None or not boxed):
        return unfitted
    drawn = setup.quantities.of(inference.own_functions(sites["functions"]))
    moved = drawn if unfitted is None else drawn + unfitted
    if twist_two is not None:
        integral = integral_of_cells(setup, twist_two, None)
        shape = (*drawn.shape[:2], len(integral.constant))
        moved = moved + integral.change(moved, np.random.default_rng([seed, 4]).normal(size=shape))
    if boxed:
        moved = moved + _reflection(inference, moved)
    return np.asarray(moved - drawn)


def _reflection(inference: Inference, quantities: np.ndarray) -> np.ndarray:
    """A first-order shift can push a draw through a wall of the prior. This turns it back."""
    setup = inference.setup
    forms, limits = (
        setup.quantities,
        ASYMMETRY.limits(setup.at_centres()) if ASYMMETRY.limits else {},
    )
    bounded = [forms.names.index(name) for name in limits]
    size = np.stack([np.ones(len(setup.centres)) * limit for limit in limits.values()], axis=1)
    back = 2 * (np.clip(quantities[..., bounded], -size, size) - quantities[..., bounded])
    slopes = forms.numerator[:, bounded]
    if len(setup.functions) == len(bounded):
        step = np.einsum("bkm,...bm->...bk", np.linalg.inv(slopes), back)
    else:
        each = back / np.where(slopes[..., 0] == 0, np.inf, slopes[..., 0])
        step = np.take_along_axis(each, np.abs(each).argmax(axis=-1, keepdims=True), axis=-1)
    return np.asarray(np.einsum("bqk,...bk->...bq", forms.numerator, step))


def complete_posterior(posterior: Posterior, inference: Inference) -> Posterior:
    """A posterior of any other process is returned as it is."""
    unknowns = inference.setup.unknowns
    if unknowns.process is not ASYMMETRY:
        return posterior
    posterior.arrays |= unpolarized.tabulate(posterior, unknowns)
    neutron, remarks = find_neutron(posterior.results, unknowns)
    posterior.remark(remarks)
    return posterior if neutron is None else _with_neutron(posterior, neutron)


def _with_neutron(posterior: Posterior, neutron: Neutron) -> Posterior:
    groups, results = dict(posterior.groups), posterior.results
    rows = len(results) + np.arange(len(neutron.centres))
    for stream, name in enumerate(name for name in ("posterior", "prior") if name in groups):
        random = np.random.default_rng([posterior.info["seed"], 5, stream])
        groups[name] = _with_neutron_draws(groups[name], neutron, rows, random)
    centres = neutron.centres.set_index(rows)
    constant = groups["constant_data"].to_dataframe()
    constant = pd.concat([constant, centres.reindex(columns=constant.columns)]).rename_axis("cell")
    groups["constant_data"] = constant.astype({"target": object}).to_xarray()

    own = groups["posterior"][posterior.quantities].sel(cell=rows)
    judged = convergence.judge(own[posterior.functions], groups["sample_stats"], exact=True)
    added = centres.join(
        [moment_columns(own, posterior.quantities), judged.columns(posterior.functions)]
    )
    tables = posterior.tables | {"results": pd.concat([results, added])}
    return dataclasses.replace(posterior, tables=tables, groups=groups)


def _with_neutron_draws(
    draws: xr.Dataset, neutron: Neutron, rows: np.ndarray, random: np.random.Generator
) -> xr.Dataset:
    """With these further cells, and with ω among the ``assumed``."""
    shifts = {}
    if "assumed" in draws:
        names = map(str, draws["assumption"].to_numpy())
        shifts = dict(zip(names, np.moveaxis(draws["assumed"].to_numpy(), -1, 0), strict=True))
    shifts[OMEGA] = random.normal(size=(draws.sizes["chain"], draws.sizes["draw"]))
    proton, deuteron = (
        np.stack([draws[name].sel(cell=cells).to_numpy() for name in NAMES], axis=-1)
        for cells in (neutron.protons, neutron.deuterons)
    )
    derived = np.moveaxis(neutron.of(proton, deuteron, shifts), -1, 0)
    variables = {
        name: (draws[name].dims, np.concatenate([draws[name].to_numpy(), values], axis=-1))
        for name, values in zip(NAMES, derived, strict=True)
    }
    variables["assumed"] = (("chain", "draw", "assumption"), np.stack([*shifts.values()], axis=-1))
    others = draws.drop_dims(["cell", "assumption"], errors="ignore")
    coordinates = {"cell": np.append(draws["cell"], rows), "assumption": list(shifts)}
    return xr.Dataset(variables, coordinates).merge(others)
