"""The commands as functions.

Each takes inputs (paths, DataFrames, Measurements, ``nnpdf:DATASET`` or one card), and the
command line's options as keywords, with underscores for dashes.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias, Unpack, cast

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from bayes_sf import devices
from bayes_sf.api import keywords
from bayes_sf.api.result import AnyResult, OldResult, integral_of, record_of, warn_of_new
from bayes_sf.api.signatures import takes
from bayes_sf.bayes.options import PosteriorOptions
from bayes_sf.commands import progress as bars
from bayes_sf.commands import registry
from bayes_sf.commands.inputs import Input, as_source
from bayes_sf.commands.methods import WeightOptions
from bayes_sf.commands.registry import Command
from bayes_sf.commands.request import Chosen, Request, resolve
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reading import read_inputs
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError
from bayes_sf.physics.curves import given as curves
from bayes_sf.preparation.prepare import prepare
from bayes_sf.report.extras import Published, as_entries
from bayes_sf.report.text import printable
from bayes_sf.results.as_curves import ResultCurves, is_saved
from bayes_sf.results.result import Result
from bayes_sf.results.storage import netcdf
from bayes_sf.studies.toys import checked_seed

if TYPE_CHECKING:
    from numpyro.infer.mcmc import MCMCKernel
    from xarray import DataTree

Inputs: TypeAlias = Input | Sequence[Input]


@takes(ReadOptions)
def read(*inputs: Inputs, **options: Unpack[keywords.ReadKeywords]) -> Measurements:
    """Read data files into one set of measurements, with their sources matched by name.

    Example: ``data = read("run1.csv", "run2.csv", column={"xs": "value"})``
    """
    files, chosen, _ = _resolve(ReadOptions, inputs, options)
    data = read_inputs(files, chosen)
    _warn(data.warnings, inputs, 3)
    return data


@takes(registry.FIT.options)
def fit(*inputs: Inputs, **options: Unpack[keywords.FitKeywords]) -> OldResult:
    """Extract the functions with one estimator.

    Example: ``fit(data, process="nc", extract=["F2", "FL"]).to_dataframe()``
    """
    return OldResult(_run(registry.FIT, inputs, options))


@takes(registry.SAMPLE.options)
def sample(
    *inputs: Inputs, progress: bool | None = None, **options: Unpack[keywords.SampleKeywords]
) -> "DataTree":
    """Draw from the posterior. Returns an `xarray.DataTree` in ArviZ's schema.

    Example: ``Result(sample(data, prior="positive")).plot("FL")``
    """
    return netcdf.to_tree(_run(registry.SAMPLE, inputs, options, progress))


@takes(registry.INTEGRATE.options)
def integrate(
    source: "AnyResult | Inputs",
    of: str | Sequence[str] | None = None,
    *,
    x: str | Sequence[float] | None = None,
    Q2: float | None = None,
    power: float | None = None,
    rule: str | None = None,
    extrapolate: bool | None = None,
    **options: Unpack[keywords.FitKeywords],
) -> OldResult:
    """Integrate over x: a fit or a posterior, fresh or saved, or data with the options of `fit`.

    Example: ``integrate(result, "g1", x=(0.03, 0.8), Q2=3).to_dataframe()``
    """
    given = {"of": of, "x": x, "Q2": Q2, "power": power, "rule": rule, **options}
    given["extrapolate"] = extrapolate
    if isinstance(source, str | PathLike | pd.DataFrame | Measurements | Problem | Sequence):
        return OldResult(_run(registry.INTEGRATE, [source], given))
    return integral_of(record_of(source), given)


def predict(
    result: "AnyResult | curves.Given | PathLike[str]",
    x: ArrayLike | None = None,
    Q2: ArrayLike | None = None,
    *,
    cells: str | PathLike[str] | pd.DataFrame | None = None,
    published: "Published | OldResult | None" = None,
    lhapdf: str | PathLike[str] | None = None,
    process: str | None = None,
    set: str | Sequence[str] | Mapping[str, str | float] | None = None,
    pdf: str | PathLike[str] | None = None,
    extrapolate: bool | None = None,
) -> AnyResult:
    """A fitted form, a continuous posterior or a curve at new points. A result keeps its kind.

    Example: ``predict(load("sample.nc"), x=np.geomspace(1e-3, 0.1, 30), Q2=20)``

    Args:
        result: A fit or a posterior, the file that one was saved to, or a curve such as "R1998".
        x, Q2: The points; numbers or arrays that broadcast, with Q2 in GeV². Elastic needs no x.
        cells: A table of the points, in place of those.
        published, lhapdf: As for `fit`.
        process, set, pdf: For a curve: its process, its target or charge, and the word pdf's set.
        extrapolate: Give values outside the data or the curve's range too, which are else empty.
    """
    if (x is None and Q2 is None) == (cells is None):
        raise InputError("Give the points as x and Q2, or as cells.")
    if cells is None:
        given = {key: each for key, each in (("x", x), ("Q2", Q2)) if each is not None}
        try:
            columns = np.broadcast_arrays(*given.values())
        except ValueError as error:
            raise InputError(
                "x and Q2 differ in length. Give one Q2, or one for each x."
            ) from error
        cells = pd.DataFrame(dict(zip(given, map(np.ravel, columns), strict=True)))
    record = _as_record(result)
    further = {"published": published, "lhapdf": lhapdf, "process": process, "set": set, "pdf": pdf}
    options = registry.PREDICT.options(
        cells=cells, extrapolate=extrapolate, **_with_curves(further)
    )
    with devices.compilations_kept():
        predicted = registry.PREDICT.run([record] if record else as_entries(result), options)
    warn_of_new(record, predicted, 3)
    if predicted.refusal:
        raise predicted.refusal
    return netcdf.to_tree(predicted) if predicted.is_tree else OldResult(predicted)


def _as_record(item: object) -> Result | None:
    """None for a curve of another kind."""
    if isinstance(item, str | PathLike):
        return as_source(item) if is_saved(item) else None
    return record_of(cast(OldResult, item)) if _is_result(item) else None


def _is_result(item: object) -> bool:
    return isinstance(item, OldResult) or type(item).__name__ == "DataTree"


@takes(registry.COMPARE.options)
def compare(
    *inputs: Inputs, progress: bool | None = None, **options: Unpack[keywords.CompareKeywords]
) -> OldResult:
    """Measure bias, variance and coverage on pseudo-experiments; by default the built-in study.

    Example: ``compare(data, methods=["chi2", "orthogonal", "bayes:flat"], toys=2000)``
    """
    return OldResult(_run(registry.COMPARE, inputs, options, progress))


@takes(registry.CALIBRATE.options)
def calibrate(
    *inputs: Inputs, progress: bool | None = None, **options: Unpack[keywords.StudyKeywords]
) -> OldResult:
    """Check a prior and the sampler by simulation-based calibration.

    Example: ``calibrate(prior="positive", toys=500).converged``
    """
    return OldResult(_run(registry.CALIBRATE, inputs, options, progress))


@takes(registry.DESIGN.options)
def design(
    card: str | PathLike[str] | None = None, **options: Unpack[keywords.DesignKeywords]
) -> OldResult:
    """Choose beam energies and their shares of the luminosity.

    Example: ``design("plan.toml", luminosity=10)``
    """
    return OldResult(_run(registry.DESIGN, [] if card is None else [card], options))


@takes(WeightOptions)
def problem(*inputs: Inputs, **options: Unpack[keywords.WeightKeywords]) -> Problem:
    """The arrays that `fit` solves. Its cells are the rows of that result, in their order.

    Example: ``estimators.chi2(problem(data, process="nc")).values``
    """
    files, chosen, _ = _resolve(WeightOptions, inputs, options)
    setup = prepare(read_inputs(files, chosen), chosen, share=True)
    _warn([*setup.remarks.warnings, *setup.held_exact()], inputs, 3)
    return setup.problem


@takes(PosteriorOptions)
def model(*inputs: Inputs, **options: Unpack[keywords.PosteriorKeywords]) -> Callable[..., Array]:
    """The NumPyro model that `sample` draws from, as a function ``model(observe=True)``.

    The model returns the functions (B, K). Within a model of your own, a value of ``assume`` may be
    one of your latent variables.

    Example: ``MCMC(NUTS(model(data, prior="smooth")), num_warmup=500, num_samples=500)``
    """
    from bayes_sf.bayes.inference import UsersModel, infer

    files, chosen, _ = _resolve(PosteriorOptions, inputs, options)
    inference = infer(read_inputs(files, chosen), chosen)
    messages = [*inference.setup.remarks.warnings, *inference.setup.held_exact()]
    if unsolved := (inference.status > 0).sum():
        messages.append(f"{unsolved} cells cannot be solved, and are left out.")
    _warn(messages, inputs, 3)
    return UsersModel(inference, chosen)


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


def _run(
    command: Command,
    inputs: Sequence[Inputs],
    options: Mapping[str, object],
    progress: bool | None = None,
) -> Result:
    files, chosen, _ = _resolve(command.options, inputs, options)
    with devices.compilations_kept(), bars.shown(progress):
        record = command.run(files, chosen)
    _warn(record.info["warnings"], inputs, 4)
    if record.refusal and not record.is_tree:
        raise record.refusal
    if record.refusal:
        # A posterior took long, and does not depend on what was to stand beside it.
        _warn([str(record.refusal)], inputs, 4)
    return record


def _resolve(
    kind: type[Chosen], inputs: Sequence[Inputs], options: Mapping[str, object]
) -> Request[Chosen]:
    return resolve(kind, inputs, _with_curves(options))


def _with_curves(options: Mapping[str, object]) -> dict[str, object]:
    """A result among the options serves as a curve, and is not copied into the next one's info."""

    def converted(item: object) -> object:
        if _is_result(item):
            return ResultCurves(record_of(cast(OldResult, item)))
        if isinstance(item, dict):
            return {key: converted(each) for key, each in item.items()}
        if isinstance(item, list | tuple) and type(item) in (list, tuple):
            return type(item)(map(converted, item))
        return item

    return {key: converted(each) for key, each in options.items()}


def _warn(messages: Iterable[str], inputs: Sequence[Inputs], level: int) -> None:
    """`read` has already warned about what it returned."""
    said = {line for item in inputs if isinstance(item, Measurements) for line in item.warnings}
    for message in messages:
        if message not in said:
            warnings.warn(printable(message), stacklevel=level)
