"""Structure functions from deep-inelastic cross sections."""

import gc
import importlib
from typing import TYPE_CHECKING

from bayes_sf.messages import InputError
from bayes_sf.version import __version__


def _import_jax() -> None:
    """An import makes many objects and no garbage, and looking for some slows it by a sixth."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        import jax
    finally:
        if collecting:
            gc.enable()
    jax.config.update("jax_enable_x64", True)


_import_jax()

if TYPE_CHECKING:
    from bayes_sf import bayes, estimators
    from bayes_sf.api.coefficients import coefficients
    from bayes_sf.api.commands import (
        calibrate,
        compare,
        design,
        fit,
        integrate,
        kernel,
        model,
        predict,
        problem,
        read,
        sample,
    )
    from bayes_sf.api.posteriors import loo, summary
    from bayes_sf.api.result import OldResult, load, plot
    from bayes_sf.data.measurements import Measurements
    from bayes_sf.estimators.estimate import Estimate, Status
    from bayes_sf.estimators.problem import Problem
    from bayes_sf.studies.synthetic import synthetic

__all__ = [
    "Estimate", "InputError", "Measurements", "Problem", "OldResult", "Status", "__version__", "bayes",
    "calibrate", "coefficients", "compare", "design", "estimators", "fit", "integrate", "kernel",
    "load", "loo", "model", "plot", "predict", "problem", "read", "sample", "summary",
    "synthetic",
]  # fmt: skip

# Each name loads when first used, so that array work needs neither pandas nor NumPyro.
_HOMES = {
    "api.synthetic": "synthetic",
    "api.coefficients": "coefficients",
    "api.commands": (
        "calibrate compare design fit integrate kernel model predict problem read sample"
    ),
    "api.posteriors": "loo summary",
    "api.result": "Result load plot",
    "core.estimate": "Estimate Status",
    "core.problem": "Problem",
    "data.measurements": "Measurements",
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
