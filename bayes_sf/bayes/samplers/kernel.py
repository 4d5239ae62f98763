"""The transition kernel with which NumPyro's ``MCMC`` draws from our models.

A chain moves in whitened coordinates, in which a Gaussian approximation of the posterior is a unit
normal. There are three samplers, among which `plans` chooses:

- A Gaussian posterior is drawn exactly.
- A smooth prior gets Metropolis within Gibbs: a Metropolis step in the hyperparameters alternates
  with a Hamiltonian step in the weights and shifts.
- Any other model gets NumPyro's No-U-Turn sampler (NUTS).

The approximation only shapes the proposals. They are accepted by the true density.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.mcmc import MCMCKernel

from bayes_sf.bayes import sites
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import coordinates, linearized
from bayes_sf.bayes.samplers.coordinates import Whitening
from bayes_sf.bayes.samplers.linearized import Conditional, Linearized
from bayes_sf.bayes.samplers.plans import Plan, is_curved, nearly_gaussian
from bayes_sf.bayes.sites import Sites
from bayes_sf.messages import InputError

Approximation: TypeAlias = Whitening | Linearized
Arguments: TypeAlias = tuple[object, ...]
Keywords: TypeAlias = Mapping[str, object] | None
Potential: TypeAlias = Callable[[Array], Array]
"""Minus the log-density of the whitened coordinates."""
Statistics: TypeAlias = tuple[Array, Array, Array, Array, Array]
"""The fields of `ChainState` from ``diverging`` to ``step_size``."""

# A shorter warm-up leaves too few draws to estimate the variances.
_WARMUP_FOR_MASSES = 150
_QUARTER_TURN = math.pi / 2
# The rise in energy that counts as a divergence, as in NumPyro and Stan.
_DIVERGENCE = 1000.0


class _SplitState(NamedTuple):
    """The state of `_split_hmc`, with the names of NumPyro's. ``i`` counts the transitions."""

    z: Array
    potential_energy: Array
    z_grad: Array
    step_size: Array
    i: Array


class ChainState(NamedTuple):
    """The state of one chain. The fields up to ``step_size`` serve as ``extra_fields``."""

    z: Sites
    """The latent sites, each mapped from its support to the real numbers."""
    potential_energy: Array
    """Minus the model's log-density at ``z``."""
    diverging: Array
    energy: Array
    """The Hamiltonian, in the whitened coordinates."""
    num_steps: Array
    accept_prob: Array
    step_size: Array
    mode: Array
    """The number of the approximation that whitens this chain."""
    whitened: _SplitState | HMCState | None
    """The state of the Hamiltonian sampler; None for exact draws."""
    given: Conditional | None
    """The hyperparameters of a Gaussian process, and the Gaussian of its weights at those."""
    rng_key: Array | None


def approximate(model: Model, thorough: bool = True) -> Approximation:
    """Find the mode nearest to the usual start, and the Gaussian approximation around it.

    ``thorough`` is as in `proposal.fit_proposal`.
    """
    if model.prior.process:
        return linearized.linearize(model, thorough)
    return coordinates.whiten(model)


class Kernel(MCMCKernel):
    """Exact draws, whitened NUTS, or Metropolis within Gibbs, as the plan says.

    Args:
        model: The model, with its data.
        plan: The sampler and its tuning. ``MCMC`` sets the length of the warm-up and of the run.
        approximations: One for each mode of the posterior, stacked along a first axis. Each chain
            starts at a draw from one of them, which it picks at random.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Model, plan: Plan, approximations: Approximation) -> None:
        self.model, self._plan, self._approximations = model, plan, approximations

    @property
    def mode_count(self) -> int:
        """How many separate modes the chains may start in."""
        return len(jax.tree.leaves(self._approximations)[0])

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: ChainState | None = None,
        model_args: Arguments = (),
        model_kwargs: Keywords = None,
    ) -> ChainState:
        """Return the first state. Given a `ChainState` as ``init_params``, go on from that."""
        if isinstance(init_params, ChainState):
            return init_params._replace(rng_key=rng_key)
        if init_params is not None or model_args or model_kwargs:
            raise InputError(
                "This kernel holds its data, and starts near the mode. Give run only a random key."
            )
        self._plan = self._plan._replace(warmup=num_warmup)
        start = partial(_start, self.model, self._approximations, plan=self._plan)
        is_batch = jax.random.key_data(rng_key).ndim > 1
        return jax.vmap(start)(rng_key) if is_batch else start(rng_key)

    def sample(
        self, state: ChainState, model_args: Arguments = (), model_kwargs: Keywords = None
    ) -> ChainState:
        """Make the next draw of one chain, or of each chain if they are vectorized."""
        step = partial(_step, self.model, self._approximations, self._plan)
        return jax.vmap(step)(state) if state.mode.ndim else step(state)

    def postprocess_fn(
        self, model_args: Arguments, model_kwargs: Keywords
    ) -> Callable[[Sites], Sites]:
        """Return the map from ``z`` to the values of all latent and deterministic sites."""
        return partial(_values, self.model)


@jax.jit
def _values(model: Model, unconstrained: Sites) -> Sites:
    return sites.values(coordinates.constrained(model, unconstrained))


def _of_mode(approximations: Approximation, mode: Array) -> Approximation:
    # A fixed index spares the usual single approximation a copy at each step.
    return jax.tree.map(
        lambda each: jnp.asarray(each)[mode if len(each) > 1 else 0], approximations
    )


@partial(jax.jit, static_argnames="plan")
def _start(model: Model, approximations: Approximation, key: Array, plan: Plan) -> ChainState:
    """Start a chain at a draw from the Gaussian around one of the modes."""
    mode_key, place_key, chain_key = jax.random.split(key, 3)
    modes = len(jax.tree.leaves(approximations)[0])
    zero, none = jnp.zeros(()), jnp.zeros((), int)
    mode = jax.random.randint(mode_key, (), 0, modes) if modes > 1 else none
    approximation, origin = _of_mode(approximations, mode), coordinates.origin(model)
    state = ChainState(origin, zero, none > 0, zero, none, zero, zero, mode, None, None, chain_key)
    if plan.exact:
        return state
    z = jax.random.normal(place_key, (approximation.size,))
    if isinstance(approximation, Linearized):
        # The energy is infinite, so the first proposal replaces these hyperparameters.
        ones = jnp.ones_like(approximation.likelihood.pull)
        hyper = approximation.proposal.mixture.mean[:, 0]
        state = state._replace(given=Conditional(hyper, ones, jnp.diag(ones), 0 * ones))
        energy, gradient = jnp.array(jnp.inf, float), jnp.zeros_like(z)
        if not nearly_gaussian(model) or is_curved(model):
            # A draw may well have a negative mean somewhere, or lie far up an exponential.
            z = jnp.zeros_like(z)
    else:
        evaluate = jax.value_and_grad(partial(_whitened_potential, model, approximation))
        if model.likelihood.name == "poisson":
            z = jnp.where(jnp.isfinite(evaluate(z)[0]), z, 0.0)
        energy, gradient = evaluate(z)
    if plan.sampler == "hmc":
        return state._replace(whitened=_SplitState(z, energy, gradient, zero + 0.5, none))
    nuts = _without_keys(_numpyro_nuts(model, jnp.sum, z, place_key, plan)[0])
    return state._replace(whitened=nuts._replace(potential_energy=energy, z_grad=gradient))


def _step(model: Model, approximations: Approximation, plan: Plan, state: ChainState) -> ChainState:
    """Make one draw of one chain."""
    assert state.rng_key is not None
    approximation = _of_mode(approximations, state.mode)
    if isinstance(approximation, Linearized):
        tuning = plan._replace(warmup=plan.warmup * plan.thinning)
        first = state._replace(diverging=jnp.zeros((), bool))
        step = partial(_gibbs_step, model, approximation, tuning)
        return lax.fori_loop(0, plan.thinning, lambda _, state: step(state), first)

    next_key, key = jax.random.split(state.rng_key)
    to_sites = coordinates.to_sites(model, approximation)
    if plan.exact:
        z = to_sites(jax.random.normal(key, (approximation.size,)))
        return state._replace(z=z, potential_energy=coordinates.energy(model, z), rng_key=next_key)
    potential = partial(_whitened_potential, model, approximation)
    moved, statistics = _nuts(model, potential, state.whitened, key, plan)
    z, energy = to_sites(moved.z), moved.potential_energy
    return ChainState(z, energy, *statistics, state.mode, moved, None, next_key)


# Both potentials are jitted so that the model is traced once, however many steps call them.
@jax.jit
def _whitened_potential(model: Model, whitening: Whitening, z: Array) -> Array:
    return coordinates.energy(model, coordinates.to_sites(model, whitening)(z))


@jax.jit
def _conditional_potential(model: Model, fit: Linearized, given: Conditional, z: Array) -> Array:
    """Return minus the true log-density of the hyperparameters and the whitened coordinates z."""
    return coordinates.energy(model, linearized.to_sites(model, fit, given, z)) - given.log_volume()


def _gibbs_step(model: Model, fit: Linearized, plan: Plan, state: ChainState) -> ChainState:
    """Move the hyperparameters at fixed whitened coordinates z, and then z with those fixed."""
    whitened, given = state.whitened, state.given
    assert whitened is not None
    assert given is not None
    assert state.rng_key is not None
    next_key, noise_key, nuts_key = jax.random.split(state.rng_key, 3)
    # One call gives all random numbers, since each call of the generator would compile anew.
    shape = fit.proposal.shape_of_noise
    end = 4 + math.prod(shape)
    uniform = jax.random.uniform(noise_key, (end + fit.size,), minval=2.0**-53)
    normal = math.sqrt(2) * lax.erf_inv(2 * uniform - 1)
    choice, threshold = uniform[:2]

    old_energy = whitened.potential_energy
    noise = uniform[4:end].reshape(shape), normal[4:end].reshape(shape)
    hyper, log_ratio = fit.proposal.propose(given.hyper, *noise, choice, jnp.isinf(old_energy))
    proposed = linearized.condition(model, fit.likelihood, hyper)
    potential = partial(_conditional_potential, model, fit)
    energy, gradient = jax.value_and_grad(partial(potential, proposed))(whitened.z)
    accept = jnp.log(threshold) < old_energy - energy + log_ratio
    new, old = (proposed, energy, gradient), (given, old_energy, whitened.z_grad)
    given, energy, gradient = jax.tree.map(partial(jnp.where, accept), new, old)
    whitened = whitened._replace(potential_energy=energy, z_grad=gradient)

    if plan.sampler == "hmc":
        at_given = partial(potential, given)
        moved, found = _split_hmc(at_given, whitened, uniform[2:4], normal[end:], plan)
    else:
        moved, found = _nuts(model, partial(potential, given), whitened, nuts_key, plan)
    z = linearized.to_sites(model, fit, given, moved.z)
    energy = moved.potential_energy + given.log_volume()
    after = ChainState(z, energy, *found, state.mode, moved, given, next_key)
    # A draw has diverged if any of the steps that thinning joins into it has.
    return after._replace(diverging=after.diverging | state.diverging)


def _split_hmc(
    potential: Potential, state: _SplitState, uniform: Array, momentum: Array, plan: Plan
) -> tuple[_SplitState, Statistics]:
    """Make one transition of split Hamiltonian Monte Carlo (Shahbaba et al., arXiv:1106.5941).

    The potential is ``|z|² / 2`` plus a small rest. The motion under the first part is a rotation
    of position and momentum, which is done exactly, and only the rest is integrated in steps. A
    quarter turn gives an independent draw, in one or two steps where leapfrog would need fifteen.

    ``uniform`` holds two uniform numbers, and ``momentum`` a standard normal one for each of z.
    """
    jitter, threshold = uniform
    # A random trajectory length avoids resonance with periodic motion.
    length = _QUARTER_TURN * (0.85 + 0.3 * jitter)
    steps = jnp.minimum(jnp.ceil(_QUARTER_TURN / state.step_size), 2**plan.max_tree_depth - 1)
    angle = jnp.minimum(length / steps, 1.15 * state.step_size)

    def step(_: Array, at: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        z, momentum, _, gradient = at
        momentum -= angle / 2 * (gradient - z)
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        z, momentum = cosine * z + sine * momentum, cosine * momentum - sine * z
        energy, gradient = jax.value_and_grad(potential)(z)
        return z, momentum - angle / 2 * (gradient - z), energy, gradient

    first = (state.z, momentum, state.potential_energy, state.z_grad)
    z, last_momentum, energy, gradient = lax.fori_loop(0, steps.astype(int), step, first)
    before = state.potential_energy + momentum @ momentum / 2
    after = energy + last_momentum @ last_momentum / 2
    rise = jnp.where(jnp.isnan(after - before), jnp.inf, after - before)
    chance = jnp.minimum(jnp.exp(-rise), 1.0)
    new, old = (z, energy, gradient, after), (*state[:3], before)
    z, energy, gradient, total = jax.tree.map(partial(jnp.where, threshold < chance), new, old)

    # The step size follows Robbins and Monro's rule, during the warm-up only.
    gain = (state.i < plan.warmup) * 2 / (state.i + 4) ** 0.6
    step_size = state.step_size * jnp.exp(gain * (chance - plan.target_accept))
    # A short warm-up rarely meets the tails, so a cautious target also limits the step outright.
    longest = _QUARTER_TURN * min(1.0, (5 * (1 - plan.target_accept)) ** 0.75 + 1e-9)
    state = _SplitState(z, energy, gradient, jnp.minimum(step_size, longest), state.i + 1)
    return state, (rise > _DIVERGENCE, total, steps.astype(int), chance, angle)


def _nuts(
    model: Model, potential: Potential, state: HMCState, key: Array, plan: Plan
) -> tuple[HMCState, Statistics]:
    """Make one transition of NumPyro's NUTS (Hoffman and Gelman, arXiv:1111.4246)."""
    new = _numpyro_nuts(model, potential, state.z, key, plan)[1](state._replace(rng_key=key))
    found = (new.diverging, new.energy, new.num_steps, new.accept_prob, new.adapt_state.step_size)
    return _without_keys(new), found


def _numpyro_nuts(
    model: Model, potential: Potential, z: Array, key: Array, plan: Plan
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    """Return NumPyro's first state at z, and its transition, which works only once that is made."""
    initialize, advance = hmc(potential, algo="NUTS")
    state = initialize(
        z,
        plan.warmup,
        step_size=z.size**-0.25,
        adapt_mass_matrix=not nearly_gaussian(model) and plan.warmup >= _WARMUP_FOR_MASSES,
        target_accept_prob=plan.target_accept,
        max_tree_depth=plan.max_tree_depth,
        trajectory_length=None,
        rng_key=key,
    )
    return state, advance


def _without_keys(state: HMCState) -> HMCState:
    """Drop the random keys. Each transition is given its own, and the tuning needs none."""
    return state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))
