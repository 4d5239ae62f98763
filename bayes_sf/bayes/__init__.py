"""The NumPyro model of a `Problem`, with its priors, likelihoods and samplers."""

from collections.abc import Callable

from jax import Array


def __getattr__(name: str) -> Callable[..., Array]:
    """`model` loads when it is first used, so that reading the options does not import NumPyro."""
    if name != "model":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from bayes_sf.bayes.density import model

    return model
