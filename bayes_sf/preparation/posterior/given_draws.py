"""The model as users get it, which follows the draws of a result's group ``posterior``.

That group holds the functions by name, but not the sites ``_…`` of which the prior makes them.
NumPyro's `Predictive` would draw those from the prior, and so ignore the data without a word.
"""

from functools import partial, update_wrapper

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers

from bayes_sf.bayes import sites
from bayes_sf.bayes.samplers import coordinates
from bayes_sf.errors import InputError
from bayes_sf.preparation.posterior.inference import Inference
from bayes_sf.preparation.posterior.options import PosteriorOptions


class UsersModel:
    """A NumPyro model ``model(observe=True)`` that returns the functions (B, K).

    It keeps the options that it was made with, from which `bayes_sf.kernel` chooses the sampler.
    """

    def __init__(self, inference: Inference, options: PosteriorOptions) -> None:
        update_wrapper(self, inference.model.__call__)
        self.inference, self.options = inference, options

    def __call__(self, observe: bool = True) -> Array:
        return self.inference.model.run(observe, _given_functions(self.inference))


def _given_functions(inference: Inference) -> Array | None:
    """(B, K), unless they are not substituted, or the prior's own sites are."""
    model, setup = inference.model, inference.setup
    columns = [each for name in setup.functions if (each := sites.substituted(name)) is not None]
    if not columns:
        return None
    with handlers.block():
        latent = jax.eval_shape(partial(coordinates.origin, model))
    if all(sites.substituted(name) is not None for name in latent if name.startswith("_")):
        return None
    count, size = model.problem.shape
    whole = len(columns) == len(setup.functions) and all(jnp.size(c) >= count for c in columns)
    # With propagated sources the draws hold errors of assumptions that this model takes as exact.
    if not whole or len(inference.shown) < count or setup.propagated:
        raise InputError(
            f"These draws of {', '.join(setup.functions)} do not determine the model's functions. "
            "Give the variables of the group unconstrained_posterior too."
        )
    # Rows that were derived, such as the neutron's, stand last. Each family reads its own copy.
    own = jnp.stack([column[:count] for column in columns], axis=1)
    return jnp.tile(own, (1, size // len(columns)))
