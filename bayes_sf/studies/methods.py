"""A method of extraction: a built-in estimator, a user's function or a posterior.

``fit`` and ``compare`` both hold a `Method`. `commands.methods` makes one from what the user wrote,
and fills in the options. ``fit`` then calls `Method.once` on the data, and `studies.comparison`
runs it on pseudo-experiments.
"""

import dataclasses
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import jax

from bayes_sf.compiling import run_once
from bayes_sf.data import numbers
from bayes_sf.estimators import METHODS
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms import Constraints
from bayes_sf.estimators.own import OwnMethod, as_estimate, linearize
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError
from bayes_sf.options import Options

if TYPE_CHECKING:
    from bayes_sf.bayes.priors.prior import Grid, Prior
    from bayes_sf.bayes.samplers.plans import Plan

OWN, BAYES = "own", "bayes"
"""The two kinds of method that are no built-in estimator."""
_ARRAYS = ("grid", "constraints", "fixed")
"""The fields of a `Method` that hold arrays, and so are arguments of a compiled study."""
Chosen = TypeVar("Chosen", bound=Options)


@dataclass(frozen=True)
class Method:
    """A method with its settings. It is a pytree, so that new data reuse a compiled study.

    Attributes:
        kind: The name of a built-in estimator, or `OWN`, or `BAYES`.
        label: Its name in tables.
        settings: The options that the user gave to this method alone, as text.
        function: The user's function, for the kind `OWN`.
        error_scale: Whether multiplicative sources are scaled to the ``"fit"`` or the ``"data"``.
        keywords: The further arguments of a built-in estimator.
        prior, grid: A posterior's prior, and the cells as that prior sees them.
        flat: Whether the prior of shared parameters is flat, and not normal.
        likelihood, nu, plan: A posterior's likelihood, Student's ν, and how to draw from it.
        constraints: The common values and forms, if there are any. Their ``start`` is the truth.
        fixed: The estimate of the true means, if its weights hold for every pseudo-experiment.
    """

    kind: str = BAYES
    label: str = ""
    settings: tuple[tuple[str, str], ...] = ()
    function: OwnMethod | None = None
    error_scale: str = "fit"
    keywords: tuple[tuple[str, Hashable], ...] = ()
    prior: "Prior | None" = None
    flat: bool = False
    likelihood: str = "normal"
    nu: float = 0.0
    plan: "Plan | None" = None
    grid: "Grid | None" = None
    constraints: Constraints | None = None
    fixed: Estimate | None = None

    @property
    def built_in(self) -> bool:
        """Whether no estimator, family, objective, optimizer or prior of the user's takes part."""
        plain = all(isinstance(leaf, str | int | float) for leaf in jax.tree.leaves(self.keywords))
        return plain and self.function is None and (self.prior is None or self.prior.built_in)

    def applied(self, options: Chosen) -> Chosen:
        """Return the options, overridden by this method's own settings."""
        given: dict[str, object] = dict(self.settings)
        for name, text in self.settings:
            if options.declared()[name].form in ("number", "integer"):
                given[name] = numbers.number(text, f"{self.label}: {name}")
        return options.replace(**given)

    def estimate(self, problem: Problem) -> Estimate:
        """Run the estimator. JAX can trace this.

        JAX keys compiled code on a function's identity, and would miss a change in a global or an
        array that a user's function reads. So that gets a new `jit` for each call. If nothing has
        changed, the program comes from JAX's persistent cache.
        """
        if self.function is None:
            return METHODS[self.kind](problem, error_scale=self.error_scale, **dict(self.keywords))
        return jax.jit(partial(as_estimate, self.function, error_scale=self.error_scale))(problem)

    def once(self, problem: Problem) -> Estimate:
        """Run the estimator a single time, compiled quickly, and return NumPy arrays."""
        if not self.built_in:
            return jax.device_get(self.estimate(problem))
        keywords = {"error_scale": self.error_scale, **dict(self.keywords)}
        return run_once(METHODS[self.kind], problem, **keywords)

    def linearized(self, problem: Problem) -> Estimate:
        """Run the estimator once, and give a user's function its Jacobian as the projector.

        An Estimate that the function returns may carry the projector of values that it has changed
        since. That projector is kept only if the function cannot be differentiated.
        """
        if self.function is None:
            return self.once(problem)
        problem = dataclasses.replace(problem, finite=True)
        estimate = self.once(problem)
        if estimate.errors_from == "estimate":
            with suppress(InputError):
                jacobian = jax.device_get(jax.jit(partial(linearize, self.function))(problem))
                return dataclasses.replace(estimate, projector=jacobian)
        return estimate


# The other fields are static: they are part of the compiled program.
jax.tree_util.register_dataclass(Method, _ARRAYS, [n for n in vars(Method()) if n not in _ARRAYS])
