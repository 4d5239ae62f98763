"""Priors on the functions, one in each file.

The built-in priors by name, and the user's own.
"""

import os

from bayes_sf.bayes.priors.cells import FLAT, NORMAL, POSITIVE
from bayes_sf.bayes.priors.own import own_prior
from bayes_sf.bayes.priors.power_law import POWER_LAW
from bayes_sf.bayes.priors.prior import Prior
from bayes_sf.bayes.priors.smooth import POSITIVE_SMOOTH, SMOOTH
from bayes_sf.messages import choose
from bayes_sf.usercode import UserFunction, load_function, names_python

PriorSpec = str | os.PathLike[str] | UserFunction
"""A built-in prior's name, a Python file or a function."""

PRIORS = {
    "flat": FLAT,
    "normal": NORMAL,
    "positive": POSITIVE,
    "power-law": POWER_LAW,
    "smooth": SMOOTH,
    "positive-smooth": POSITIVE_SMOOTH,
}


def choose_prior(spec: PriorSpec) -> Prior:
    if callable(spec) or names_python(spec):
        return own_prior(load_function(spec, "prior"))
    return PRIORS[choose(str(spec), PRIORS, "prior")]
