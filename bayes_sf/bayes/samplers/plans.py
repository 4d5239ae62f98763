"""Choose the sampler for a model, with its warm-up, its number of draws and its tuning.

A `Plan` holds no arrays, so it is a static argument of the compiled chains. `kernel` describes the
three samplers.
"""

from typing import Literal, NamedTuple

from bayes_sf.bayes.density import Model
from bayes_sf.messages import InputError

# The target acceptance for models whose draws may diverge.
_CAUTIOUS = 0.95
# The target acceptance for a Gaussian process within bounds: at first, and after a divergence.
_CURVED, _CURVED_CAUTIOUS = 0.92, 0.98
_EXACT_DRAWS = 1000
_MANY_CELLS = 150
# Above each of these numbers of points, positive-smooth takes one more step for each draw.
_THINNED_ABOVE = (600, 1500)
# Unless told how many to make, chains stop at the first of these at which they have mixed.
_STOPS = (500, 750, 1000, 1500, 2000, 3000, 5000, 8000, 12_000)
# Only a Gaussian process gets more than `_USUAL_MOST` draws, as long as draws × points stays within
# `_ROOM`.
_USUAL_MOST, _ROOM = 1500, 12_000_000


class Plan(NamedTuple):
    """How the chains run. ``hmc`` is the Metropolis-within-Gibbs sampler of the smooth priors."""

    sampler: Literal["exact", "nuts", "hmc"]
    warmup: int
    draws: int
    """For each chain; the most, if it ``stops_early``."""
    stops_early: bool = False
    target_accept: float = 0.8
    max_tree_depth: int = 10
    """The maximum tree depth d of NUTS: a trajectory has fewer than 2ᵈ steps."""
    thinning: int = 1
    """The transitions for each draw. Only ``hmc`` takes more than one."""

    @property
    def exact(self) -> bool:
        return self.sampler == "exact"

    def with_shorter_steps(self) -> "Plan | None":
        """Return the plan to try after a divergence, or None if this one is cautious already."""
        if self.exact or self.target_accept >= _CAUTIOUS:
            return None
        higher = _CAUTIOUS if self.target_accept < _CURVED else _CURVED_CAUTIOUS
        return self._replace(target_accept=higher)

    def stops(self) -> list[int]:
        """List the numbers of draws at which to look whether the chains have mixed."""
        return [stop for stop in _STOPS if self.stops_early and stop < self.draws] + [self.draws]


def nearly_gaussian(model: Model) -> bool:
    """Tell whether the whitening leaves nothing to tune but the step size."""
    simple = model.prior.gaussian or model.prior.structure == "hierarchical"
    return simple and model.likelihood.name == "normal"


def is_curved(model: Model) -> bool:
    """Tell whether the prior is a Gaussian process that is mapped into bounds."""
    return model.prior.process is not None and not model.prior.process.linear


def plan(
    model: Model,
    sampler: str,
    warmup: int | None,
    draws: int | None,
    target_accept: float | None = None,
    max_tree_depth: int | None = None,
) -> Plan:
    """Check the user's settings, and give those that are None the default that suits the model."""
    if sampler == "exact" and not model.gaussian:
        raise InputError(
            "Exact draws need a flat or normal prior, the normal likelihood, and --error-scale "
            "data if a source is multiplicative. Use --sampler nuts."
        )
    if (draws is not None and draws < 4) or (warmup is not None and warmup < 0):
        raise InputError("Give 4 or more draws, and a warm-up of 0 or more.")
    if target_accept is not None and not 0 < target_accept < 1:
        raise InputError(f"--target-accept is {target_accept:g}. Give a number between 0 and 1.")
    if max_tree_depth is not None and not 1 <= max_tree_depth <= 20:
        raise InputError(f"--max-tree-depth is {max_tree_depth}. Give a number from 1 to 20.")
    if model.gaussian and sampler != "nuts":
        return Plan("exact", 0, draws or _EXACT_DRAWS)

    easy = nearly_gaussian(model)
    collapsed = easy and model.prior.structure == "hierarchical" and sampler == "auto"
    by_cell = model.prior.structure == "cells"
    # In hundreds of dimensions any acceptance takes short steps, and divergences are far off.
    wide = by_cell and model.problem.shape[0] >= _MANY_CELLS
    # A draw holds three numbers for each point, and these chains are autocorrelated over several
    # steps.
    thinning = 1
    if collapsed and is_curved(model):
        thinning += sum(len(model.problem.value) > points for points in _THINNED_ABOVE)
    if warmup is None:
        brief = thinning > 1 or (collapsed and not is_curved(model))
        warmup = 50 if brief else 100 if easy else 200 if wide else 300 if by_cell else 500
    most = _USUAL_MOST
    if model.prior.structure == "hierarchical":
        most = max(most, *(s for s in (0, *_STOPS) if s * len(model.problem.value) <= _ROOM))
    usual_accept = _CURVED if easy and is_curved(model) else 0.8 if easy or wide else _CAUTIOUS
    return Plan(
        "hmc" if collapsed else "nuts",
        warmup,
        draws or most,
        stops_early=draws is None,
        target_accept=target_accept or usual_accept,
        max_tree_depth=max_tree_depth or 10,
        thinning=thinning,
    )
