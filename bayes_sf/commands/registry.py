"""The commands, in the order that ``--help`` lists them."""

from collections.abc import Callable
from dataclasses import dataclass

from bayes_sf.commands import (
    additions,
    calibrate,
    compare,
    design,
    fit,
    inspect,
    integrate,
    predict,
    sample,
)
from bayes_sf.commands.study import StudyOptions
from bayes_sf.options import Options
from bayes_sf.results.result import Result
from bayes_sf.studies.design_options import DesignOptions

_DATA = "Data files, HEPData folders or archives, nnpdf:DATASET, or a TOML card."


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    options: type[Options]
    run: Callable[..., Result]
    """Of the inputs and those options."""
    without: tuple[str, ...] = ("budget", "hepdata")
    """The options of output that it has no use for."""
    inputs: str = _DATA
    is_study: bool = False
    """Whether it shares its work among devices and processes."""


INSPECT = Command(
    "inspect",
    "Show how the inputs are understood, and what they can separate.",
    inspect.InspectOptions,
    inspect.run,
    without=("budget", "hepdata", "out"),
)
FIT = Command(
    "fit",
    "Extract structure functions with one estimator.",
    additions.FitOptions,
    additions.around(fit.run),
    without=(),
)
SAMPLE = Command(
    "sample",
    "Draw from their posterior, and diagnose it.",
    additions.SampleOptions,
    additions.around(sample.run),
    without=("budget",),
)
COMPARE = Command(
    "compare",
    "Measure each method's bias, variance and coverage on pseudo-experiments.",
    compare.CompareOptions,
    compare.run,
    is_study=True,
)
CALIBRATE = Command(
    "calibrate",
    "Check a prior and the sampler by simulation-based calibration.",
    StudyOptions,
    calibrate.run,
    is_study=True,
)
DESIGN = Command(
    "design",
    "Choose beam energies and their shares of the luminosity.",
    DesignOptions,
    design.run,
    inputs="A TOML card.",
)
INTEGRATE = Command(
    "integrate",
    "Integrate a fit or a posterior over x, with all of its correlations.",
    additions.IntegrateOptions,
    additions.around(integrate.run),
    without=(),
    inputs="A saved result, or the data or card of a fit.",
)
PREDICT = Command(
    "predict",
    "Evaluate a fitted form, a continuous posterior or a curve at new points.",
    predict.PredictOptions,
    predict.run,
    without=(),
    inputs="A saved result, or a curve such as R1998 or an LHAPDF set.",
)

COMMANDS = (INSPECT, FIT, SAMPLE, INTEGRATE, PREDICT, COMPARE, CALIBRATE, DESIGN)
