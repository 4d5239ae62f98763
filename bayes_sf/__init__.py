"""Structure functions from deep-inelastic cross sections, with their uncertainties.

A measured cross section is a sum of known coefficients times unknown functions, such as F2 and FL.
`fit` separates them with one estimator, `sample` draws from their posterior, and `compare` measures
the bias and the variance of such methods on pseudo-experiments. Importing this package turns on
64-bit floats in JAX.
"""

import importlib
from typing import TYPE_CHECKING

import jax

from bayes_sf.messages import InputError
from bayes_sf.version import __version__

jax.config.update("jax_enable_x64", True)

if TYPE_CHECKING:
    from bayes_sf import bayes, estimators
    from bayes_sf.commands.calibrate import calibrate
    from bayes_sf.commands.compare import compare
    from bayes_sf.commands.design import design
    from bayes_sf.commands.fit import fit
    from bayes_sf.commands.impact import forecast, impact
    from bayes_sf.commands.integrate import integrate
    from bayes_sf.commands.pieces import coefficients, kernel, model, problem, read
    from bayes_sf.commands.predict import predict
    from bayes_sf.commands.sample import sample
    from bayes_sf.commands.side_by_side import loo, plot, summary
    from bayes_sf.data.measurements import Measurements
    from bayes_sf.data.public import fetch
    from bayes_sf.estimators.estimate import Estimate, Status
    from bayes_sf.estimators.problem import Problem
    from bayes_sf.results.result import Result
    from bayes_sf.results.storage import load
    from bayes_sf.studies.synthetic import synthetic

__all__ = [
    "Estimate", "InputError", "Measurements", "Problem", "Result", "Status", "__version__", "bayes",
    "calibrate", "coefficients", "compare", "design", "estimators", "fetch", "fit", "forecast",
    "impact", "integrate", "kernel", "load", "loo", "model", "plot", "predict", "problem", "read",
    "sample", "summary", "synthetic",
]  # fmt: skip

# Each name loads when first used, so that array work needs neither pandas nor NumPyro.
_HOMES = {
    "commands.pieces": "coefficients kernel model problem read",
    "commands.side_by_side": "loo plot summary",
    "commands.calibrate": "calibrate",
    "commands.compare": "compare",
    "commands.design": "design",
    "commands.fit": "fit",
    "commands.impact": "forecast impact",
    "commands.integrate": "integrate",
    "commands.predict": "predict",
    "commands.sample": "sample",
    "data.measurements": "Measurements",
    "data.public": "fetch",
    "estimators.estimate": "Estimate Status",
    "estimators.problem": "Problem",
    "results.result": "Result",
    "results.storage": "load",
    "studies.synthetic": "synthetic",
}


def _load(name: str) -> object:
    if name in ("bayes", "estimators"):
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


# Hidden from type checkers, which then report a misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return __all__
