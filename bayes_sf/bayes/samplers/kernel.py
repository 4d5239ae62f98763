"""The transition kernel with which NumPyro's ``MCMC`` draws from our models.

It moves in whitened coordinates, in which a Gaussian approximation of the posterior is a unit
normal. A Gaussian posterior is drawn exactly. Under a smooth prior, a Metropolis step in the
hyperparameters alternates with a Hamiltonian one in the weights and shifts. Any other model gets
NumPyro's NUTS. The approximation only shapes the proposals, which the true density accepts.

NumPyro's NUTS, as pure functions of its state.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.mcmc import MCMCKernel

from bayes_sf.bayes import sites as recorded
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import coordinates, linearized, proposal
from bayes_sf.bayes.samplers import hmc as hmc_module
from bayes_sf.bayes.samplers.coordinates import Whitening
from bayes_sf.bayes.samplers.linearized import Conditional, Linearized
from bayes_sf.bayes.samplers.plans import Plan, is_curved, nearly_gaussian
from bayes_sf.bayes.sites import Sites
from bayes_sf.messages import InputError

NutsState: TypeAlias = HMCState
# A shorter warm-up leaves too few draws to estimate the variances.
_WARMUP_FOR_MASSES = 150


def _kernel(
    potential: Callable[[Array], Array], z: Array, key: Array, plan: Plan, tune_masses: bool
) -> tuple[NutsState, Callable[[NutsState], NutsState]]:
    initialize, advance = hmc(potential, algo="NUTS")
    state = initialize(
        z,
        plan.warmup,
        step_size=z.size**-0.25,
        adapt_mass_matrix=tune_masses and plan.warmup >= _WARMUP_FOR_MASSES,
        target_accept_prob=plan.target_accept,
        max_tree_depth=plan.max_tree_depth,
        trajectory_length=None,
        rng_key=key,
    )
    return state, advance


def start(z: Array, key: Array, plan: Plan, tune_masses: bool) -> NutsState:
    """Its energy and gradient are still to be filled in."""
    return _without_keys(_kernel(jnp.sum, z, key, plan, tune_masses)[0])


def transition(
    potential: Callable[[Array], Array], state: NutsState, key: Array, plan: Plan, tune_masses: bool
) -> tuple[NutsState, dict[str, Array]]:
    """The next state, and the statistics under the names of the kernel's `State`."""
    advance = _kernel(potential, state.z, key, plan, tune_masses)[1]
    state = advance(state._replace(rng_key=key))
    return _without_keys(state), {
        "diverging": state.diverging,
        "energy": state.energy,
        "num_steps": state.num_steps,
        "accept_prob": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


def _without_keys(state: NutsState) -> NutsState:
    """Each transition is given its key. The tuning needs none, as it tries no step sizes."""
    return state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))


Approximation: TypeAlias = Whitening | Linearized
Arguments: TypeAlias = tuple[object, ...]
Keywords: TypeAlias = Mapping[str, object] | None


class State(NamedTuple):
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
    whitened: hmc_module.State | NutsState | None
    """The state of the Hamiltonian sampler; None for exact draws."""
    given: Conditional | None
    """The hyperparameters of a Gaussian process, and the Gaussian of its weights at those."""
    rng_key: Array | None


def approximate(model: Model) -> Approximation:
    """The Gaussian approximation around the mode that is nearest to the usual start."""
    hierarchical = model.prior.structure == "hierarchical"
    return linearized.linearize(model) if hierarchical else coordinates.whiten(model)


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
        init_params: State | None = None,
        model_args: Arguments = (),
        model_kwargs: Keywords = None,
    ) -> State:
        """The first state. A `State` as ``init_params`` goes on, within the plan's warm-up."""
        if isinstance(init_params, State):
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
        self, state: State, model_args: Arguments = (), model_kwargs: Keywords = None
    ) -> State:
        """The next draw of one chain, or of each chain if they are vectorized."""
        step = partial(_step, self.model, self._approximations, self._plan)
        return jax.vmap(step)(state) if state.mode.ndim else step(state)

    def postprocess_fn(
        self, model_args: Arguments, model_kwargs: Keywords
    ) -> Callable[[Sites], Sites]:
        """The map from ``z`` to the values of all latent and deterministic sites."""
        return partial(_values, self.model)


@jax.jit
def _values(model: Model, unconstrained: Sites) -> Sites:
    return recorded.values(coordinates.constrained(model, unconstrained))


def _of_mode(approximations: Approximation, mode: Array) -> Approximation:
    # A fixed index spares the usual single approximation a copy at each step.
    return jax.tree.map(
        lambda each: jnp.asarray(each)[mode if len(each) > 1 else 0], approximations
    )


@partial(jax.jit, static_argnames="plan")
def _start(model: Model, approximations: Approximation, key: Array, plan: Plan) -> State:
    mode_key, place_key, chain_key = jax.random.split(key, 3)
    modes = len(jax.tree.leaves(approximations)[0])
    zero, none = jnp.zeros(()), jnp.zeros((), int)
    mode = jax.random.randint(mode_key, (), 0, modes) if modes > 1 else none
    approximation, sites = _of_mode(approximations, mode), coordinates.origin(model)
    state = State(sites, zero, none > 0, zero, none, zero, zero, mode, None, None, chain_key)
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
        whitened = hmc_module.start(z)
    else:
        whitened = start(z, place_key, plan, not nearly_gaussian(model))
    return state._replace(whitened=whitened._replace(potential_energy=energy, z_grad=gradient))


def _step(model: Model, approximations: Approximation, plan: Plan, state: State) -> State:
    assert state.rng_key is not None
    approximation = _of_mode(approximations, state.mode)
    if isinstance(approximation, Linearized):
        tuning = plan._replace(warmup=plan.warmup * plan.thinning)
        first = state._replace(diverging=jnp.zeros((), bool))
        step = partial(_hierarchical_step, model, approximation, tuning)
        return lax.fori_loop(0, plan.thinning, lambda _, state: step(state), first)

    next_key, key = jax.random.split(state.rng_key)
    to_sites, state = coordinates.to_sites(model, approximation), state._replace(rng_key=next_key)
    if plan.exact:
        sites = to_sites(jax.random.normal(key, (approximation.size,)))
        return state._replace(z=sites, potential_energy=coordinates.energy(model, sites))
    potential = partial(_whitened_potential, model, approximation)
    moved, found = transition(potential, state.whitened, key, plan, not nearly_gaussian(model))
    return _after(state, moved, found, to_sites(moved.z), moved.potential_energy)


def _after(
    state: State,
    moved: hmc_module.State | NutsState,
    found: dict[str, Array],
    z: Sites,
    potential: Array,
) -> State:
    """The state after a Hamiltonian step that ended at ``moved`` with the statistics ``found``."""
    return state._replace(
        z=z,
        potential_energy=potential,
        whitened=moved,
        diverging=found["diverging"],
        energy=found["energy"],
        num_steps=found["num_steps"],
        accept_prob=found["accept_prob"],
        step_size=found["step_size"],
    )


# Both potentials are jitted so that the model is traced once, however many steps call them.
@jax.jit
def _whitened_potential(model: Model, whitening: Whitening, z: Array) -> Array:
    return coordinates.energy(model, coordinates.to_sites(model, whitening)(z))


@jax.jit
def _conditional_potential(model: Model, fit: Linearized, given: Conditional, z: Array) -> Array:
    """Minus the true log-density of the hyperparameters and the whitened weights and shifts z."""
    sites = linearized.to_sites(model, fit, given, z)
    return coordinates.energy(model, sites) - given.log_volume()


def _hierarchical_step(model: Model, fit: Linearized, plan: Plan, state: State) -> State:
    """A Metropolis step in the hyperparameters at fixed z, then z at fixed hyperparameters."""
    whitened, given = state.whitened, state.given
    assert whitened is not None
    assert given is not None
    assert state.rng_key is not None
    next_key, noise_key, nuts_key = jax.random.split(state.rng_key, 3)
    for_hyper, for_hmc = hmc_module.noises(
        noise_key, proposal.normals_needed(fit.proposal), fit.size
    )
    old_energy = whitened.potential_energy
    hyper, log_ratio = fit.proposal.propose(given.hyper, for_hyper, anew=jnp.isinf(old_energy))
    proposed = linearized.condition(model, fit.likelihood, hyper)
    potential = partial(_conditional_potential, model, fit)
    energy, gradient = jax.value_and_grad(partial(potential, proposed))(whitened.z)
    accept = jnp.log(for_hyper.uniform[1]) < old_energy - energy + log_ratio
    new, old = (proposed, energy, gradient), (given, old_energy, whitened.z_grad)
    given, energy, gradient = jax.tree.map(partial(jnp.where, accept), new, old)
    whitened = whitened._replace(potential_energy=energy, z_grad=gradient)

    if plan.sampler == "hmc":
        moved, found = hmc_module.transition(partial(potential, given), whitened, for_hmc, plan)
    else:
        tune_masses = not nearly_gaussian(model)
        moved, found = transition(partial(potential, given), whitened, nuts_key, plan, tune_masses)
    # A draw has diverged if any of the steps that thinning joins into it has.
    found["diverging"] |= state.diverging
    sites = linearized.to_sites(model, fit, given, moved.z)
    state = state._replace(given=given, rng_key=next_key)
    return _after(state, moved, found, sites, moved.potential_energy + given.log_volume())
