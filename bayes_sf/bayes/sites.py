"""Running NumPyro statements once, and reading what they recorded."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger, apply_stack

from bayes_sf.messages import InputError

Site: TypeAlias = dict[str, Any]
"""NumPyro's record of one statement, for which it has no type."""
Trace: TypeAlias = dict[str, Site]
Sites: TypeAlias = dict[str, Array]
"""A value for each site, by name."""
Substitute: TypeAlias = Callable[[Site], Array | None]

RENAMED = "prior_"


def run(
    statements: Callable[[], object], key: Array, substitute: Substitute | None = None
) -> Trace:
    """One run, in which ``substitute(site)`` may give a site its value. The rest are drawn."""
    seeded = handlers.seed(statements, key)
    if substitute is not None:
        seeded = handlers.substitute(seeded, substitute_fn=substitute)
    try:
        return handlers.trace(seeded).get_trace()
    except AssertionError as error:
        raise InputError(f"The prior cannot be used: {error}. Rename that site.") from error


class _Renaming(Messenger):
    def __init__(self, taken: Collection[str]) -> None:
        super().__init__()
        self.taken = taken
        self.found: Trace = {}

    def process_message(self, site: Site) -> None:
        if is_latent(site) and site["name"] in self.taken:
            self.found[site["name"]] = site
            site["name"] = RENAMED + site["name"]


@contextmanager
def renamed(taken: Collection[str]) -> Iterator[None]:
    """A latent site with a name that results use for something else is sampled as ``prior_NAME``.

    `Predictive` would otherwise give it the draws of that other thing. Its own name stays, as a
    deterministic site.
    """
    renaming = _Renaming(taken)
    with renaming:
        yield
    for name, site in renaming.found.items():
        numpyro.deterministic(name, site["value"])


def substituted(name: str) -> Array | None:
    """The value that a caller, such as `Predictive`, holds for this name. No site is recorded."""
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
    return site["type"] == "sample" and not site["is_observed"]


def filled_with(
    place: Array | float | Callable[[tuple[int, ...]], np.ndarray], site: Site
) -> Array | None:
    """A latent site's value when each of its unconstrained coordinates is ``place``.

    A function gives the coordinates for their shape.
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
    """Those of the latent and the deterministic sites."""
    return {
        name: site["value"]
        for name, site in trace.items()
        if is_latent(site) or site["type"] == "deterministic"
    }


def plates(site: Site) -> list[str]:
    """The names of the plates around a site, in the order of its axes."""
    frames = sorted(site.get("cond_indep_stack", ()), key=lambda frame: frame.dim)
    return [frame.name for frame in frames]


def log_prob(site: Site) -> Array:
    """The log-density of a sample site at its value, for each of its independent parts."""
    scale = 1.0 if site["scale"] is None else site["scale"]
    return scale * site["fn"].log_prob(site["value"])


def log_density(trace: Trace, observed: bool = False) -> Array:
    """The sum over the latent sites, or over the observed ones, which include factors."""
    chosen = [s for s in trace.values() if s["type"] == "sample" and s["is_observed"] == observed]
    return sum((jnp.sum(log_prob(site)) for site in chosen), jnp.zeros(()))
