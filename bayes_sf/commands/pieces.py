"""The steps of the commands on their own, for people who write their own analysis in Python.

`read` gives the measurements, `problem` the arrays that an estimator takes, `model` and `kernel`
the NumPyro model and its sampler, and `coefficients` the factors that multiply the functions.
"""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_sf import devices
from bayes_sf.bayes.options import PosteriorOptions
from bayes_sf.commands.command import Input, takes, warn
from bayes_sf.commands.methods import WeightOptions
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reading import read_inputs
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError, choose, did_you_mean
from bayes_sf.physics.processes import PROCESSES
from bayes_sf.preparation.prepare import prepare
from bayes_sf.studies.toys import checked_seed

if TYPE_CHECKING:
    from numpyro.infer.mcmc import MCMCKernel


@takes(ReadOptions)
def read(inputs: list[Input], options: ReadOptions) -> Measurements:
    """Read data files into one set of measurements, with their sources matched by name.

    Example: ``data = read("run1.csv", "run2.csv", column={"xs": "value"})``
    """
    data = read_inputs(inputs, options)
    warn(data.warnings, inputs, 4)
    return data


@takes(WeightOptions)
def problem(inputs: list[Input], options: WeightOptions) -> Problem:
    """The arrays that `fit` solves. Its cells are the rows of that result, in their order.

    Example: ``estimators.chi2(problem(data, process="nc")).values``
    """
    setup = prepare(read_inputs(inputs, options), options, share=True)
    warn([*setup.remarks.warnings, *setup.held_exact()], inputs, 4)
    return setup.problem


@takes(PosteriorOptions)
def model(inputs: list[Input], options: PosteriorOptions) -> Callable[..., Array]:
    """The NumPyro model that `sample` draws from, as a function ``model(observe=True)``.

    The model returns the functions (B, K). Within a model of your own, a value of ``assume`` may be
    one of your latent variables.

    Example: ``MCMC(NUTS(model(data, prior="smooth")), num_warmup=500, num_samples=500)``
    """
    from bayes_sf.bayes.inference import UsersModel, infer

    inference = infer(read_inputs(inputs, options), options)
    messages = [*inference.setup.remarks.warnings, *inference.setup.held_exact()]
    if unsolved := (inference.status > 0).sum():
        messages.append(f"{unsolved} cells cannot be solved, and are left out.")
    warn(messages, inputs, 4)
    return UsersModel(inference, options)


def kernel(model: Callable[..., Array]) -> "MCMCKernel":
    """The kernel with which `sample` draws from a model of `model`, for NumPyro's ``MCMC``.

    This finds the posterior's mode, and whitens the coordinates there. The options ``sampler``,
    ``target_accept``, ``max_tree_depth`` and ``seed`` (for that search) are the model's.

    Example: ``MCMC(kernel(model(data, prior="smooth")), num_warmup=100, num_samples=500)``
    """
    from bayes_sf.bayes.inference import UsersModel
    from bayes_sf.bayes.samplers import sampling

    if not isinstance(model, UsersModel):
        raise InputError(
            "kernel takes a model just as bayes_sf.model returns it. For a model of your own that "
            "builds on one, use numpyro.infer.NUTS."
        )
    options, ours = model.options, model.inference.model
    tuning = (options.target_accept, options.max_tree_depth)
    plan = sampling.plan(ours, options.sampler, None, None, *tuning)
    with devices.compilations_kept():
        found = sampling.kernel_for(ours, plan, checked_seed(options.seed))
    if found.mode_count > 1:
        warnings.warn(
            f"The posterior has {found.mode_count} separate modes. Each chain starts in one of "
            "them at random and may stay there, so the draws do not weigh them.",
            stacklevel=2,
        )
    return found


def coefficients(
    process: str, *, reduction: str = "massive", **kinematics: ArrayLike
) -> dict[str, Array]:
    """The factor of each function in the measured value. It works under `jit`, `grad` and `vmap`.

    Example: ``coefficients("nc", x=x, Q2=Q2, y=y, charge=1)`` gives ``{"F2": ..., "FL": ...,
    "xF3": ...}``, each of the kinematics' common shape. Without a charge, xF3 is left out.

    Args:
        process: A built-in process's name.
        reduction: For ``nc``, what the value is divided by: Ỹ (massive) or Y₊ (massless).
        kinematics: The columns that the process needs, with Q2 in GeV². For ``asymmetry`` they are
            x, Q2, y, R and ``asymmetry_kind``: 0 for A∥, 1 for A⊥, 2 for A1 and 3 for A2. The last
            two need neither y nor R.
    """
    chosen = PROCESSES[choose(process, PROCESSES, "process")]
    massless = choose(reduction, ("massive", "massless"), "reduction") == "massless"
    if massless and "massless" not in chosen.conventions:
        raise InputError(f"The process {chosen.name} has no reduction. Leave it out.")
    possible = {"x", "Q2", "y", *chosen.needs, *chosen.known, *filter(None, [chosen.sign])}
    if odd := kinematics.keys() - possible:
        raise InputError(
            f"{chosen.name} takes no {min(odd)!r}.{did_you_mean(min(odd), possible)} "
            f"Give {', '.join(sorted(possible))}."
        )
    arrays = jnp.broadcast_arrays(*(jnp.asarray(each, float) for each in kinematics.values()))
    columns = dict(zip(kinematics, arrays, strict=True))
    lacks_sign = chosen.sign is not None and chosen.sign not in (*columns, *chosen.needs)
    if lacks_sign:
        columns[str(chosen.sign)] = jnp.zeros(())
    chosen.check_kinematics(columns)
    try:
        factors = chosen.coefficients(columns | ({"massless": jnp.ones(())} if massless else {}))
    except KeyError as missing:
        raise InputError(f"{chosen.name} needs {missing.args[0]}. Give it as a keyword.") from None
    left_out = chosen.needs_sign if lacks_sign else ()
    ones = jnp.ones_like(arrays[0])
    return {name: ones * factor for name, factor in factors.items() if name not in left_out}
