"""The uncertainty of assumptions that are never fitted, added to a posterior's draws.

Each draw takes its own value of each assumption from that assumption's prior, and moves by the
first-order response of the posterior to it. The data then cannot narrow the assumption.
"""

from typing import NamedTuple

import jax
import numpy as np

from bayes_sf.bayes.sites import Sites
from bayes_sf.core.estimate import Estimate
from bayes_sf.preparation.posterior.inference import Inference
from bayes_sf.results import responses
from bayes_sf.results.spin.posteriors import complete_shifts
from bayes_sf.results.tied_labels import responses_to_unfitted


class Unfitted(NamedTuple):
    normals: np.ndarray
    """(chain, draw, P) each assumption's value, in its own standard deviations."""
    shifts: np.ndarray
    """(chain, draw, B, Q) what they add to the quantities."""
    parameters: np.ndarray | None = None
    """(chain, draw, ...) what they add to common values and to a form's parameters."""


def unfitted_shifts(
    inference: Inference, sites: Sites, joint: Estimate, seed: int
) -> Unfitted | None:
    """``joint`` is the χ² fit of the same cells."""
    found = _first_order(inference, sites, joint, seed)
    arrays = {"functions": np.asarray(sites["functions"])}
    shifts = complete_shifts(inference, arrays, None if found is None else found.shifts, seed)
    if shifts is None:
        return None
    if found is None:
        return Unfitted(np.zeros((*shifts.shape[:2], 0)), shifts)
    return found._replace(shifts=shifts)


def _first_order(inference: Inference, sites: Sites, joint: Estimate, seed: int) -> Unfitted | None:
    setup = inference.setup
    if not setup.unfitted:
        return None
    functions = inference.own_functions(np.asarray(sites["functions"]))
    mean = functions.mean(axis=(0, 1))
    shifts = responses.unfitted_shifts(setup, mean)
    normal = np.random.default_rng([seed, 3]).normal(size=(*functions.shape[:2], shifts.shape[1]))
    parameters = None
    if inference.shared is not None:
        response, of_parameters = responses_to_unfitted(inference.shared, joint)
        parameters = normal @ of_parameters.T
    elif inference.model.prior.gaussian:
        response = -responses.to_shifts(joint, shifts)
    else:
        response = _from_covariance(inference, functions - mean, np.asarray(sites["mean"]), shifts)
    moved = functions + np.einsum("bkp,cdp->cdbk", response, normal)
    direct = np.einsum("bqp,cdp->cdbq", setup.direct_effects(mean), normal)
    change = setup.quantities.of(moved) - setup.quantities.of(functions) + direct
    return Unfitted(normal, change, parameters)


def _from_covariance(
    inference: Inference, deviations: np.ndarray, means: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """(B, K, P): under any prior, d⟨θ⟩/da is the covariance of θ with d ln(likelihood)/da."""
    likelihood, value = inference.model.likelihood, inference.model.problem.value

    def log_likelihood(means: jax.Array) -> jax.Array:
        return likelihood.distribution(means).log_prob(likelihood.observed(value)).sum()

    score = np.asarray(jax.jit(jax.grad(log_likelihood))(means)) @ shifts
    return np.einsum("cdbk,cdp->bkp", deviations, score) / (score[..., 0].size - 1)
