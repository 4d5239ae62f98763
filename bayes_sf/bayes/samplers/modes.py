"""The modes of a posterior with nonlinear parameters, found from starts that lie far apart.

R-hat sees a second mode only if a chain starts in it. So for forms and users' priors Newton's
method runs from several places, and the chains are dealt out among the modes that have weight.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import init_to_median

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import coordinates
from bayes_sf.bayes.samplers.coordinates import Mode
from bayes_sf.bayes.shared_model import FITTED, SharedModel
from bayes_sf.bayes.sites import Sites

_MOST_PARAMETERS = 64
# Up to this much work in a Hessian (points × parameters and sources²) a search is all but free.
_CHEAP = 1e6
_STEPS_FROM_AFAR = 50
# A mode counts from this share of the heaviest one's weight, and this many σ from the others.
_WEIGHT, _APART = 0.01, 5.0


def start_count(model: Model) -> int:
    """One where the posterior has a single mode, or too many parameters to search."""
    has_forms = isinstance(model, SharedModel) and model.constraints.has_forms
    if model.prior.built_in and not has_forms:
        return 1
    size = coordinates.shared_size(model)
    if not has_forms and size - model.source_count > _MOST_PARAMETERS:
        return 1
    return 16 if len(model.problem.value) * size**2 <= _CHEAP else 6


def search(model: Model, key: Array, attempt: Array) -> Mode:
    """Attempt 0 is from the usual start, and the others from a random one."""
    usual, scattered = coordinates.start(model), attempt > 0
    far = usual | _far_start(model, key, mirrored=attempt == 1)
    first = jax.tree.map(lambda a, b: jnp.where(scattered, a, b), far, usual)
    if isinstance(model, SharedModel):
        # The prior is centred on one solution, and must not hide another that fits as well.
        wide = model.constants | {"error": 1e6 * model.constants["error"]}
        model = dataclasses.replace(model, constants=wide)
    steps = jnp.where(scattered, _STEPS_FROM_AFAR, coordinates.NEWTON_STEPS)
    return coordinates.mode_from(model, first, steps)


def _far_start(model: Model, key: Array, mirrored: Array) -> Sites:
    """A draw from the user's prior; or a form's parameters with any sign and another size."""
    if not isinstance(model, SharedModel):
        drawn = coordinates.unconstrained(model, init_to_median(num_samples=1), key)
        return {name: value for name, value in drawn.items() if name != "shifts"}
    best, constraints = model.constants["best"], model.constraints
    sign, size = jax.random.normal(key, (2, len(best)))
    moved = jnp.sign(sign) * jnp.exp(size) * jnp.hypot(best, model.constants["error"])
    moved = jnp.where(mirrored, -best, moved)
    common = constraints.proportional | (constraints.kappa != 0)
    return {FITTED: jnp.where(common, best, moved)}


def distinct(model: Model, found: Sequence[Mode]) -> list[Mode]:
    """Those with weight, each once. ``found`` holds NumPy arrays, and begins with the usual one."""
    usual = found[0]
    if usual.in_funnel or not _finite(usual):
        return [usual]
    # A search that ran off along a ridge ends where a Gaussian is no guide.
    tolerated = max(10.0, 3 * float(usual.misfit))
    sound = [m for m in found[1:] if _finite(m) and not m.in_funnel and m.misfit < tolerated]
    lowest = min([usual, *sound], key=lambda mode: float(mode.energy))

    def log_weight(mode: Mode) -> float:
        """Laplace's, over that of the lowest. A gain in volume is believed only so far."""
        volume = _log_volume(mode) - _log_volume(lowest)
        return float(lowest.energy - mode.energy) + min(volume, 2.0)

    # A form's prior and its χ² fit belong to the usual mode, so that one always stays.
    kept = [usual] if isinstance(model, SharedModel) else []
    for mode in [usual, *sorted(sound, key=log_weight, reverse=True)]:
        if log_weight(mode) > math.log(_WEIGHT) and all(_apart(mode, other) for other in kept):
            kept.append(mode)
    return kept


def _finite(mode: Mode) -> bool:
    return all(np.isfinite(array).all() for array in (*mode.whitening, mode.energy))


def _log_volume(mode: Mode) -> float:
    roots = (mode.whitening.local_root, mode.whitening.shared_root)
    return float(sum(np.linalg.slogdet(root)[1].sum() for root in roots))


def _apart(one: Mode, other: Mode) -> bool:
    a, b = one.whitening, other.whitening
    sigma = np.maximum(*(np.linalg.norm(each.shared_root, axis=1) for each in (a, b)))
    return bool(np.any(np.abs(a.shared - b.shared) > _APART * sigma))
