"""The NumPyro model of a `Problem`. It knows nothing of how it is sampled.

The K functions θ in each of the B cells come from a prior, and each correlated source has a shift s
with a unit normal prior. The N measured values scatter, as the likelihood says, around

    mean = (A θ + offset) (1 + relative_sources · s) + sources · s,

where A is the problem's design. `model` is the public form, for arrays. `build` makes the same
model as a `Model`, which the samplers take as an argument of compiled code.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.bayes import likelihoods, sites
from bayes_sf.bayes.likelihoods import Likelihood
from bayes_sf.bayes.priors import PriorSpec, cells, choose_prior, gaussian_process, smooth
from bayes_sf.bayes.priors.prior import CELLS, Grid, Prior
from bayes_sf.compiling import run_once
from bayes_sf.estimators.cell import cell_status, factorize
from bayes_sf.estimators.estimate import Status
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError

if TYPE_CHECKING:
    from bayes_sf.bayes.samplers.linearized import HyperMode


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """A NumPyro model with its constants, as a pytree: new data compile nothing."""

    problem: Problem
    """Under a smooth prior, its multiplicative sources are without what `smooth.separated` took."""
    grid: Grid
    prior: Prior = field(metadata={"static": True})
    constants: dict[str, Array]
    likelihood: Likelihood
    leverage: Array | None
    """(N,) each point's share in the stretch of its whole cell by the multiplicative sources."""
    denominator: Array | None = field(default=None, kw_only=True)
    """(N, K) if some points are quotients, such as R: their means are divided by this times θ."""
    mode: "HyperMode | None" = field(default=None, kw_only=True)
    """A smooth prior's mode for these very data, if the choice of its basis has found it."""

    def __call__(self, observe: bool = True, functions: Array | None = None) -> Array:
        """Record the sites, and return the functions (B, K). Given ones replace the prior's."""
        shifts = jnp.zeros(0)
        if self.source_count:
            with numpyro.plate("source", self.source_count):
                shifts = numpyro.sample("shifts", dist.Normal())
        relative = shifts[self.problem.sources.shape[1] :]
        seen = self.from_prior(relative) if functions is None else functions
        if (process := self.prior.process) is not None and "overall" in self.constants:
            scale = jnp.abs(1 + self.constants["overall"] @ relative)
            numpyro.deterministic(smooth.NORMALIZATION, scale)
            if functions is None:
                functions = smooth.divided(process, self.constants, seen, scale)
            else:
                seen = functions * scale
        functions = numpyro.deterministic("functions", seen if functions is None else functions)
        mean = numpyro.deterministic("mean", self.mean(seen, shifts))
        observed = self.likelihood.observed(self.problem.value) if observe else None
        distribution = self.likelihood.distribution(mean)
        numpyro.sample("value", distribution.to_event(len(distribution.batch_shape)), obs=observed)
        return jnp.asarray(functions)

    def from_prior(self, relative: Array) -> Array:
        """Sample the functions (B, K), given the shifts (R,) of the multiplicative sources."""
        constants = self.constants
        if self.prior.process is not None:
            constants = smooth.at_normalization(self.prior.process, constants, relative)
        functions = self.prior.sample(constants, self.grid)
        if self.leverage is None:
            return functions
        # B K wide priors on the functions themselves would gain volume as the normalization
        # falls, and drag it down by many σ. On the scale of the data they gain none.
        stretch = self.problem.relative_sources @ relative
        scale = jnp.abs(1 + self.problem.cells.sum(self.leverage * stretch))[:, None]
        if self.prior == cells.BOX:
            return cells.rescaled(self.constants, functions, scale)
        return functions / scale

    def mean(self, functions: Array, shifts: Array) -> Array:
        """Return the points' means (N,), from the functions (B, K) and all shifts (S,)."""
        problem, additive = self.problem, self.problem.sources.shape[1]
        scale = 1 + problem.relative_sources @ shifts[additive:]
        return self.unshifted(functions, shifts) * scale + problem.sources @ shifts[:additive]

    def unshifted(self, functions: Array, shifts: Array) -> Array:
        """Return ``A θ + offset`` (N,). Where θ includes the normalization, so must the offset."""
        problem = self.tangent(functions)
        if "overall" not in self.constants:
            return problem.mean(functions)
        stretch = self.constants["overall_at_points"] @ shifts[problem.sources.shape[1] :]
        return problem.mean(functions) + problem.offset * stretch

    def tangent(self, functions: Array) -> Problem:
        """Return the linear problem that has the points' means and slopes at these functions.

        A quotient ``q = a · θ / c · θ`` has the slopes ``(a − q c) / c · θ`` and the intercept q.
        """
        problem = self.problem
        if self.denominator is None:
            return problem
        is_quotient = self.denominator.any(axis=1)
        below = (self.denominator * functions[problem.cell]).sum(axis=1) + ~is_quotient
        quotient = problem.mean(functions) / below
        design = (problem.design - quotient[:, None] * self.denominator) / below[:, None]
        offset = jnp.where(is_quotient, quotient, problem.offset)
        return dataclasses.replace(problem, design=design, offset=offset)

    def log_prior(self, trace: sites.Trace) -> sites.Sites:
        """Return each site's term of the log-prior, in the variables in which it is stated."""
        terms = {
            name: jnp.sum(sites.log_prob(site))
            for name, site in trace.items()
            if site["type"] == "sample" and name != "value"
        }
        if self.prior.log_jacobian is not None:
            terms[CELLS] -= self.prior.log_jacobian(self.constants, trace[CELLS]["value"])
        return terms

    @property
    def process(self) -> gaussian_process.GaussianProcess:
        """The Gaussian process, for code that only smooth priors reach."""
        assert self.prior.process is not None
        return self.prior.process

    @cached_property
    def axes_of_sites(self) -> dict[str, list[str]]:
        """The names of each site's axes, where its plates name all of them."""
        found = {}

        def look(model: Model) -> None:
            trace = sites.run(model, jax.random.key(0), partial(sites.filled_with, 0.0))
            for name, value in sites.values(trace).items():
                plates = sorted(trace[name].get("cond_indep_stack", ()), key=lambda p: p.dim)
                if len(plates) == jnp.ndim(value):
                    found[name] = [plate.name for plate in plates]

        jax.eval_shape(look, self)
        return found

    @property
    def source_count(self) -> int:
        return self.problem.sources.shape[1] + self.problem.relative_sources.shape[1]

    @property
    def gaussian(self) -> bool:
        """Whether the posterior is exactly Gaussian."""
        linear = not self.problem.relative_sources.shape[1]
        return linear and self.prior.gaussian and self.likelihood.name == "normal"


def build(
    problem: Problem,
    grid: Grid,
    prior: Prior,
    likelihood: str,
    nu: float,
    exposure: ArrayLike | None,
    denominator: np.ndarray | None = None,
) -> Model:
    """Scale the prior to the data, and make the model. Each call has a user's prior traced anew.

    A prior of the structure ``cells`` needs every cell to be solvable.
    """
    array_checks.require_float64()
    prior = prior.as_of_now()
    settings = {"prior": prior, "likelihood": likelihood, "nu": nu}
    model = jax.device_put(run_once(_compiled, problem, grid, exposure, denominator, **settings))
    # The cache hands back the equal prior that it saw first, whose `frame_at` may differ.
    return dataclasses.replace(model, prior=prior)


def _assemble(
    problem: Problem,
    grid: Grid,
    exposure: ArrayLike | None,
    denominator: Array | None,
    prior: Prior,
    likelihood: str,
    nu: float,
) -> Model:
    leverage = None
    if prior.structure == "cells" and problem.relative_sources.shape[1]:
        leverage = jnp.mean(factorize(problem)[0] ** 2, axis=1)
    noise = Likelihood.of(problem, likelihood, nu, exposure)
    constants, relative = {}, problem.relative_sources
    scaled = problem
    if denominator is not None:
        # A quotient says nothing of the size of the functions.
        scaled = dataclasses.replace(problem, design=problem.design * ~denominator.any(1)[:, None])
    # A mean that the user has given does say something about the normalization.
    elif prior.process is not None and not any(prior.process.centred) and relative.shape[1]:
        constants = smooth.separated(prior.process, problem)
        rest = relative - constants["overall_at_points"]
        problem = scaled = dataclasses.replace(problem, relative_sources=rest)
    constants |= prior.prepare(scaled, grid)
    return Model(problem, grid, prior, constants, noise, leverage, denominator=denominator)


_compiled = jax.jit(_assemble, static_argnames=("prior", "likelihood", "nu"))


def model(
    problem: Problem,
    prior: PriorSpec = "normal",
    likelihood: str = "normal",
    *,
    x: ArrayLike | None = None,
    Q2: ArrayLike | None = None,
    functions: Sequence[str] | None = None,
    bounds: ArrayLike | None = None,
    nu: float = 5.0,
    exposure: ArrayLike | None = None,
    observe: bool = True,
) -> Array:
    """The NumPyro model, with the sites ``functions`` (B, K), ``shifts``, ``mean`` and ``value``.

    Args:
        prior: A built-in prior's name, or NumPyro statements as a function of x and Q2 that
            returns a dict of the functions.
        likelihood: ``"normal"``, ``"student-t"`` or ``"poisson"``.
        x, Q2: (B,) the centres, for priors that connect the cells.
        functions: The K names; f0, f1, ... by default.
        bounds: (B, M, K) combinations that the positive priors keep above 0; by default each
            function.
        nu: The degrees of freedom of Student's t.
        exposure: (N,) counts per unit of value, for ``poisson``.
        observe: False lets `Predictive` draw the values.

    Returns:
        The functions (B, K), on which a model of your own can build.
    """
    count, size = problem.shape
    chosen = choose_prior(prior)
    likelihood = likelihoods.check(problem, likelihood, nu, exposure)
    if x is None and chosen.structure != "cells":
        raise InputError("This prior connects the cells. Give their centres as x.")
    names = tuple(functions or (f"f{k}" for k in range(size)))
    if len(names) != size:
        raise InputError(f"functions has {len(names)} names. Give {size}.")
    every = np.broadcast_to(np.eye(size), (count, size, size))
    grid = Grid(
        names,
        None if x is None else array_checks.as_array("x", x, (count,)),
        None if Q2 is None else array_checks.as_array("Q2", Q2, (count,)),
        every if bounds is None else array_checks.as_array("bounds", bounds, (count, "M", size)),
    )
    with jax.ensure_compile_time_eval():
        if chosen.structure == "hierarchical":
            chosen, grid = _sized(chosen, grid)
        status = cell_status(problem)
        if chosen.structure == "cells" and array_checks.is_concrete(status) and np.any(status):
            first = int(np.flatnonzero(status)[0])
            raise InputError(
                f"Cell {first} cannot be solved ({Status(int(status[first])).reason}). Leave it "
                "out, or choose a prior that connects the cells."
            )
        assemble = _compiled if chosen.built_in else _assemble
        built = assemble(problem, grid, exposure, None, chosen, likelihood, float(nu))
    return built(observe)


def _sized(prior: Prior, grid: Grid) -> tuple[Prior, Grid]:
    if prior == smooth.SMOOTH:
        return smooth.sized(prior, grid)
    if not array_checks.is_concrete(grid.x, grid.Q2, grid.bounds):
        raise InputError("positive-smooth sizes its basis by x, Q2 and bounds. Do not trace them.")
    own, frame = gaussian_process.within_bounds(np.asarray(grid.bounds))
    return smooth.sized(prior, dataclasses.replace(grid, frame=frame), own)
