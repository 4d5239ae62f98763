"""The priors on the functions: the built-in ones by name, and the user's own.

`prior` says what a prior is. `cells`, `power_law`, `smooth` and `own` define them, and `from_setup`
adapts them to a process and to the user's options.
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
    """Return the built-in prior of this name, or the prior that a file or a function defines."""
    if callable(spec) or names_python(spec):
        return own_prior(load_function(spec, "prior"))
    return PRIORS[choose(str(spec), PRIORS, "prior")]
