"""Run NumPyro statements once, and read what they recorded.

A *site* is NumPyro's word for one named statement of a model. It is *latent* if it is sampled and
not observed. A *trace* holds the record of each site of one run.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import apply_stack

from bayes_sf.messages import InputError

Site: TypeAlias = dict[str, Any]
"""NumPyro's record of one statement, for which it has no type."""
Trace: TypeAlias = dict[str, Site]
Sites: TypeAlias = dict[str, Array]
"""A value for each site, by name."""
Substitute: TypeAlias = Callable[[Site], Array | None]

RENAMED = "prior_"
"""A result stores a site with this prefix if a quantity or a coordinate has taken its name."""


def run(
    statements: Callable[[], object], key: Array, substitute: Substitute | None = None
) -> Trace:
    """Run the statements. ``substitute(site)`` may give a site its value. The rest are drawn."""
    seeded = handlers.seed(statements, key)
    if substitute is not None:
        seeded = handlers.substitute(seeded, substitute_fn=substitute)
    try:
        return handlers.trace(seeded).get_trace()
    except AssertionError as error:
        raise InputError(f"The prior cannot be used: {error}. Rename that site.") from error


def substituted(name: str) -> Array | None:
    """Return the value that a caller, such as `Predictive`, holds for a name, if any."""
    # NumPyro's `scan` learns of the substitutions around it by the same message.
    found: list[tuple[str, Sites | Substitute]] = []
    asking = {"rng_key": None, "substitute_stack": found}
    apply_stack({"type": "control_flow", "value": (), "kwargs": asking})
    site: Site = {"type": "mutable", "name": name, "value": None}
    values = (
        given(site) if callable(given) else given.get(name)
        for handler, given in reversed(found)
        if handler == "substitute"
    )
    return next((value for value in values if value is not None), None)


def is_latent(site: Site) -> bool:
    """Tell whether a site is sampled and not observed."""
    return site["type"] == "sample" and not site["is_observed"]


def filled_with(
    place: Array | float | Callable[[tuple[int, ...]], np.ndarray], site: Site
) -> Array | None:
    """Return a latent site's value when each of its unconstrained coordinates is ``place``.

    ``place`` may also be a function that gives the coordinates for their shape.
    """
    if not is_latent(site):
        return None
    if site["fn"].support.is_discrete:
        raise InputError(f"The prior's site {site['name']!r} is discrete. NUTS cannot sample it.")
    transform = biject_to(site["fn"].support)
    shape = site["fn"].shape(site["kwargs"].get("sample_shape") or ())
    shape = transform.inverse_shape(shape)
    return transform(jnp.full(shape, place(shape) if callable(place) else place))


def values(trace: Trace) -> Sites:
    """Return the values of the latent and the deterministic sites."""
    return {
        name: site["value"]
        for name, site in trace.items()
        if is_latent(site) or site["type"] == "deterministic"
    }


def log_prob(site: Site) -> Array:
    """Return the log-density of a sample site at its value, for each of its independent parts."""
    scale = 1.0 if site["scale"] is None else site["scale"]
    return scale * site["fn"].log_prob(site["value"])
