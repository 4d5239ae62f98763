"""From measurements and options to the NumPyro model that `sample`, `model` and the studies use.

`infer` prepares the data as a fit does, and leaves out the cells that the prior cannot serve. It
gives each *family*, which is a target or a charge, its own copy of the functions, and scales the
prior to the data. `study_model` does the last for the pseudo-experiments of `compare` and
`calibrate`.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial, update_wrapper
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro import handlers

from bayes_sf.array_checks import Numbers, is_concrete
from bayes_sf.bayes import likelihoods, resolution, sites
from bayes_sf.bayes.density import Model, build
from bayes_sf.bayes.options import ModelOptions, PosteriorOptions
from bayes_sf.bayes.priors import PRIORS, choose_prior
from bayes_sf.bayes.priors.from_setup import bounds_of, smooth_prior, within_limits
from bayes_sf.bayes.priors.prior import Grid, Prior
from bayes_sf.bayes.priors.smooth import ORDERS
from bayes_sf.bayes.samplers import coordinates, sampling
from bayes_sf.bayes.shared_model import SharedModel, build_shared
from bayes_sf.compiling import run_once
from bayes_sf.data.measurements import Measurements
from bayes_sf.estimators.cell import cell_status
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.padding import pad_problem
from bayes_sf.estimators.problem import Problem, assemble
from bayes_sf.messages import SILENCE, InputError, Remarks, choose, note
from bayes_sf.physics.kinematics import NUCLEONS, of_nucleons
from bayes_sf.preparation import published
from bayes_sf.preparation.cells import SEPARATE, for_process
from bayes_sf.preparation.prepare import prepare
from bayes_sf.preparation.setup import Setup, columns_at, restrict
from bayes_sf.preparation.shared import Shared, prepare_shared, solved_part
from bayes_sf.usercode import Function

if TYPE_CHECKING:
    from bayes_sf.studies.toys import Experiment


# A posterior's curvature holds the square of a point's uncorrelated error over its total, and
# doubles hold 16 digits.
_LEAST_OWN_ERROR = 1e-6
# Whether a cell can be solved depends on its kinematics, and not on the size of an assumed value.
_ANY_VALUE = 0.1


class Inference(NamedTuple):
    """A model, with what is needed to put its draws into the rows of a result."""

    model: Model
    setup: Setup
    """The model's own cells and points."""
    centres: pd.DataFrame
    """The cells of the result."""
    status: np.ndarray
    """The `Status` of each cell of the result. Under a prior by cells, some may be unsolvable."""
    shown: np.ndarray
    """The model's cell for each cell of the result whose status is ok."""
    family: np.ndarray | None = None
    """(B,) each cell's target or charge, where the model has a copy of the functions for each."""
    shared: Shared | None = None
    """The common values and forms, if there are any."""
    fit: Estimate | None = None
    """Their χ² fit."""

    def result_rows(self) -> np.ndarray:
        """Return (B,) the row of the results for each of the model's cells, or −1."""
        rows = np.full(len(self.setup.centres), -1)
        rows[self.shown] = np.flatnonzero(self.status == 0)
        return rows


def infer(data: Measurements, options: PosteriorOptions) -> Inference:
    """Make the model of the data. An assumed value may be traced, as a NumPyro latent is."""
    if all(is_concrete(each.source) for each in options.assume):
        return _infer(data, options)
    if options.shares_parameters:
        raise InputError(
            "With common or form the prior is centred on a χ² fit, which needs the assumed values "
            "as numbers. Give your form as a prior of your own, or assume a number with its error."
        )
    # Under jit even the arithmetic on the data would be traced, and no check could read it.
    with jax.ensure_compile_time_eval():
        return _infer(data, options)


def _infer(data: Measurements, options: PosteriorOptions) -> Inference:
    prior = choose_prior(options.prior)
    check_settings([prior], options)
    if options.shares_parameters:
        whole = prepare_shared(data, options)
        shared, fit, status = solved_part(whole, options)
        model: Model = shared_model(shared, fit, options.prior, options)
        shown = np.arange(len(shared.setup.centres))
        return Inference(model, shared.setup, whole.setup.centres, status, shown, None, shared, fit)
    setup, centres = _setup(data, options, prior)
    status = np.zeros(len(centres), int)
    if prior.structure == "cells":
        problem = setup.problem
        if not is_concrete(problem.design, problem.offset):
            plain = {
                each.name: (each.source if is_concrete(each.source) else _ANY_VALUE, 0)
                for each in options.assume
            }
            problem = prepare(data, options.replace(assume=plain)).problem
        status = run_once(cell_status, pad_problem(problem))[: len(centres)]
        setup = restrict(setup, status == 0)
    shown = np.arange(len(setup.centres))[-np.count_nonzero(status == 0) :]
    family, labels = _families(setup)
    copied = prior.structure != "cells" and len(labels) > 1 and not callable(options.prior)
    if copied:
        names = labels.astype(str).agg(" ".join, axis=1)
        copies = tuple(f"{function} {name}" for name in names for function in setup.functions)
        grid = dataclasses.replace(_centres_grid(setup, prior), functions=copies)
    else:
        grid = _grid_of(setup, prior)
    problem, denominator = setup.problem, None
    if copied or not published.is_linear(setup):
        problem, denominator = _with_copies(setup, family, len(labels))
    model, remarks = _model(problem, grid, prior, setup, options, None, denominator)
    setup = setup.with_remarks(remarks)
    return Inference(model, setup, centres, status, shown, family if copied else None)


def check_settings(priors: Sequence[Prior], options: ModelOptions) -> None:
    """Refuse the settings of a smooth prior if none of these is one."""
    given = [name for name in ("hyper", "prior_mean") if name in options.changed()]
    if given and all(prior.structure != "hierarchical" for prior in priors):
        raise InputError(
            f"--{given[0].replace('_', '-')} is for --prior smooth or positive-smooth. Choose one "
            "of them, or drop it."
        )


def shared_model(
    shared: Shared,
    fit: Estimate,
    prior: Function | str,
    options: ModelOptions,
    exposure: Numbers | None = None,
) -> SharedModel:
    """Make the model with common values or forms, around their χ² fit.

    Only a study gives an ``exposure``. Its values are means, and so need not be whole counts.
    """
    if callable(prior) or (name := choose(prior, PRIORS, "prior")) not in ("flat", "normal"):
        raise InputError("With --common or --form the prior is flat or normal. Choose one of them.")
    problem, exposure = _observed(shared.setup.problem, shared.setup, options, exposure)
    given = (problem, Grid(shared.setup.functions), shared.constraints, fit, exposure)
    settings = {"flat": name == "flat", "likelihood": options.likelihood, "nu": options.nu}
    return jax.device_put(run_once(build_shared, *given, **settings))


def _families(setup: Setup) -> tuple[np.ndarray, pd.DataFrame]:
    """Number (B,) the targets and charges that have functions of their own, and label each.

    A cell whose target is tied to p and d, which then come first, counts as one of d.
    """
    labels = setup.centres.filter(SEPARATE)
    if labels.columns.empty:
        return np.zeros(len(labels), int), pd.DataFrame(index=[0])
    each = labels.dropna()
    if setup.tied:
        tied = labels["target"].map(of_nucleons).notna() & (labels["target"] != "p")
        labels = labels.assign(target=labels["target"].mask(tied, "d"))
        each = pd.concat([pd.DataFrame({"target": NUCLEONS}), labels.dropna()])
    each = each.drop_duplicates(ignore_index=True)
    return labels.merge(each.reset_index(), "left")["index"].fillna(0).to_numpy(int), each


def _with_copies(setup: Setup, family: np.ndarray, count: int) -> tuple[Problem, np.ndarray | None]:
    """Give each family functions of its own, and write the points in terms of all of those.

    Returns the problem, and the `Model.denominator` if some points are quotients.
    """
    (above, offset, below), cell = published.sides(setup), np.asarray(setup.problem.cell)
    own, divisor = np.eye(count)[family[cell]], np.zeros((len(cell), count))
    for i, target in enumerate(setup.points["target"] if setup.tied else ()):
        if factors := of_nucleons(target):
            own[i, :2], divisor[i, :2] = factors

    def copies(targets: np.ndarray, functions: np.ndarray) -> np.ndarray:
        return (targets[:, :, None] * functions[:, None]).reshape(len(cell), -1)

    arrays = vars(setup.problem) | {"design": copies(own, above), "offset": offset}
    denominator = copies(own, below) + copies(divisor, above)
    return assemble(arrays, cell, len(family)), denominator if denominator.any() else None


def _setup(data: Measurements, options: ModelOptions, prior: Prior) -> tuple[Setup, pd.DataFrame]:
    """Prepare the data, and return the cells of the result too.

    A smooth prior keeps every point at its own x and Q², and the wanted centres join as empty
    cells. Where targets are tied, p and d are wanted at every measured place by default.
    """
    given = options.given_centres if prior.structure == "hierarchical" else None
    if given is not None and (options.window or options.bins):
        raise InputError("The smooth prior predicts at --cells from all points. Drop the window.")
    own = options if given is None else options.replace(cells=None)
    setup = prepare(data, own, continuous=prior.structure != "cells")
    if given is None and not setup.tied:
        return setup, setup.centres
    places = setup.centres[["x", "Q2"]].drop_duplicates() if given is None else given
    wanted = _families(setup)[1].merge(for_process(places, setup.process), how="cross")
    wanted = wanted.reindex(columns=setup.centres.columns).assign(n=0)
    if setup.centres["Q2"].isna().all():
        wanted = wanted.assign(Q2=np.nan).drop_duplicates(ignore_index=True)
    elif wanted["Q2"].isna().any():
        raise InputError("The functions depend on Q2. Give --cells a column Q2.")
    centres, problem = pd.concat([setup.centres, wanted], ignore_index=True), setup.problem
    problem = assemble(vars(problem), problem.cell, len(centres))
    return dataclasses.replace(setup, problem=problem, centres=centres), wanted


def _centres_grid(setup: Setup, prior: Prior) -> Grid:
    x, q2 = (columns_at(setup.centres, None)[key].astype(float) for key in ("x", "Q2"))
    if prior == PRIORS["power-law"] and "x" not in setup.process.cell_keys:
        raise InputError(
            f"The prior power-law is a shape in x, and the functions of {setup.process.name} "
            "depend on Q2 alone. Give --prior smooth, or a --form."
        )
    if prior.built_in and prior.structure != "cells" and (x > 1).any():
        raise InputError("This prior ends at x = 1. Give --select 'x<1', or choose another.")
    return Grid(setup.functions, x, None if np.isnan(q2).any() else q2)


def _grid_of(setup: Setup, prior: Prior) -> Grid:
    if prior.structure != "cells" and len(_families(setup)[1]) > 1:
        cut = "target==p" if "target" in setup.centres else "charge==1"
        what = "targets" if "target" in setup.centres else "two charges"
        raise InputError(
            f"The {what} have different functions, which this prior would join. Choose one with "
            f"--select '{cut}'."
        )
    bounds = bounds_of(setup)
    if bounds is not None and np.isnan(bounds).any() and prior.structure == "cells":
        bounds = None
    return dataclasses.replace(_centres_grid(setup, prior), bounds=bounds)


def _model(
    problem: Problem,
    grid: Grid,
    prior: Prior,
    setup: Setup,
    options: ModelOptions,
    exposure: Numbers | None,
    denominator: np.ndarray | None = None,
) -> tuple[Model, Remarks]:
    """Adapt the prior to the process and the options, and build the model.

    Only a study gives an ``exposure``. Its values are means, and so need not be whole counts.
    """
    prior, grid = within_limits(prior, grid, setup)
    problem, exposure = _observed(problem, setup, options, exposure)
    noise = (options.likelihood, options.nu, exposure, denominator)
    if prior.structure != "hierarchical":
        return build(problem, grid, prior, *noise), SILENCE
    prior, grid, remarks = smooth_prior(prior, grid, setup, _families(setup)[1], options)
    assert prior.process is not None
    usual = dict(zip(ORDERS, prior.process.orders, strict=False))
    open_axes = np.array([name not in options.hyper for name in usual])
    if open_axes.any() and not is_concrete(*jax.tree.leaves(problem)):
        raise InputError(
            "A smooth prior sizes its basis by a fit, which needs the assumed values as numbers. "
            f"With a latent one, fix the basis yourself, as in hyper={usual}."
        )
    model = build(problem, grid, prior, *noise)
    if open_axes.any():
        model = resolution.fine_enough(model, open_axes, resolution.variables_of(setup.points))
    if model.process != prior.process:
        flags = (f"--hyper {name}={n}" for name, n in zip(usual, model.process.orders, strict=True))
        remarks += note(f"The data ask for a finer basis, so it is that of {' '.join(flags)}.")
    return model, remarks


def _observed(
    problem: Problem, setup: Setup, options: ModelOptions, exposure: Numbers | None
) -> tuple[Problem, Numbers | None]:
    """Return the problem and the exposure as the likelihood takes them."""
    name = options.likelihood
    if problem.stiff and name != "poisson" and is_concrete(*jax.tree.leaves(problem)):
        _check_own_errors(problem)
    if options.error_scale == "data":
        problem = problem.scaled_to(problem.value)
    if exposure is None or name != "poisson":
        exposure = setup.exposure() if name == "poisson" else None
        likelihoods.check(problem, name, options.nu, exposure)
    return problem, exposure


def _check_own_errors(problem: Problem) -> None:
    """Refuse a point whose uncorrelated error is too small a part of its total to sample."""
    ratio = np.divide(run_once(Problem.own_error, problem), run_once(Problem.total_error, problem))
    if ratio.min() < _LEAST_OWN_ERROR:
        raise InputError(
            f"The uncorrelated error of point {ratio.argmin() + 1} is {ratio.min():.0e} of its "
            "total, which is too small to sample. If it is only a token, write 0 in its place. "
            "bayes-sf fit takes it as it is."
        )


def study_model(
    setup: Setup, prior: Function | str, experiment: "Experiment", options: ModelOptions
) -> tuple[Model, sampling.Plan, Remarks]:
    """Make the model, with a plan short enough to repeat for every pseudo-experiment."""
    chosen = choose_prior(prior)
    grid = _grid_of(setup, chosen)
    model, remarks = _model(setup.problem, grid, chosen, setup, options, experiment.exposure)
    # Each pseudo-experiment has its own mode.
    return dataclasses.replace(model, mode=None), study_plan(model, options), remarks


def study_plan(model: Model, options: ModelOptions) -> sampling.Plan:
    """Plan one short chain without thinning."""
    tuning = (options.target_accept, options.max_tree_depth)
    plan = sampling.plan(model, options.sampler, options.warmup, options.draws or 400, *tuning)
    if options.warmup is None:
        plan = plan._replace(warmup=min(plan.warmup * plan.thinning, 200))
    return plan._replace(thinning=1)


class UsersModel:
    """A NumPyro model ``model(observe=True)`` that returns the functions (B, K).

    It keeps the options that it was made with, from which `bayes_sf.kernel` chooses the sampler.
    """

    def __init__(self, inference: Inference, options: PosteriorOptions) -> None:
        update_wrapper(self, inference.model.__call__)
        self.inference, self.options = inference, options

    def __call__(self, observe: bool = True) -> Array:
        return self.inference.model(observe, _given_functions(self.inference))


def _given_functions(inference: Inference) -> Array | None:
    """Return the functions (B, K) that a caller such as `Predictive` holds by name, if any.

    A result's group ``posterior`` holds the functions, but not the sites ``_…`` of which the prior
    makes them. `Predictive` would draw those from the prior, and so ignore the data without a word.
    If the caller holds those sites too, they serve, and this returns None.
    """
    model, setup = inference.model, inference.setup
    columns = [each for name in setup.functions if (each := sites.substituted(name)) is not None]
    if not columns:
        return None
    with handlers.block():
        latent = jax.eval_shape(partial(coordinates.origin, model))
    if all(sites.substituted(name) is not None for name in latent if name.startswith("_")):
        return None
    count, size = model.problem.shape
    whole = len(columns) == len(setup.functions) and all(jnp.size(c) >= count for c in columns)
    # With propagated sources the draws hold errors of assumptions that this model takes as exact.
    if not whole or len(inference.shown) < count or setup.propagated:
        raise InputError(
            f"These draws of {', '.join(setup.functions)} do not determine the model's functions. "
            "Give the variables of the group unconstrained_posterior too."
        )
    # Rows that were derived, such as the neutron's, stand last. Each family reads its own copy.
    own = jnp.stack([column[:count] for column in columns], axis=1)
    return jnp.tile(own, (1, size // len(columns)))
