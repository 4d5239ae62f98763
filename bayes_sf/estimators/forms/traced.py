"""A user's function as a pytree, so that it can be an argument of jit and of a derivative rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_sf.core.compiling import run_once
from bayes_sf.core.types import Numbers
from bayes_sf.errors import InputError


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """What a function computed when it was traced.

    Each is new to `jax.jit`, which therefore never serves code from before a change in something
    that the function reads. JAX's persistent cache recognizes a program that has not changed.
    """

    program: Callable[..., Array] = field(metadata={"static": True})
    data: Sequence[Numbers]
    constants: Sequence[Array]
    """The traced arrays that it read. Derivatives and batches pass through them."""

    @classmethod
    def of(
        cls, function: Callable[..., ArrayLike], example: Array, what: str, *data: Numbers
    ) -> "Traced":
        """Trace on parameters like ``example``. ``what`` names the function in a message.

        The function takes the ``data`` after the parameters. Other data make the same program.
        """
        if not callable(function):
            raise InputError(f"{what} must be a function of the parameters.")
        try:
            program, constants = jax.closure_convert(
                lambda *given: _real(function(*given), what), example, *data
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"{what} cannot be differentiated. Write it with jax.numpy in place of numpy or "
                f"math, and jnp.where in place of if. JAX says: {str(error).splitlines()[0]}"
            ) from error
        return cls(program, data, constants)

    def __call__(self, parameters: Array) -> Array:
        return self.program(parameters, *jax.lax.stop_gradient(self.data), *self.constants)

    def with_slopes(self, parameters: ArrayLike, what: str) -> tuple[Array, Array]:
        """The values (...) and their derivatives (..., P), in the forward mode that a fit uses."""
        try:
            return run_once(_with_slopes, self, parameters)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"{what} has no forward derivative, which a fit needs. Give a function with a rule "
                "of its own jax.custom_jvp, and not jax.custom_vjp. JAX says: "
                f"{str(error).splitlines()[0]}"
            ) from error


def _with_slopes(traced: Traced, parameters: Array) -> tuple[Array, Array]:
    slopes, values = jax.jacfwd(lambda given: (traced(given),) * 2, has_aux=True)(parameters)
    return values, slopes


def _real(result: ArrayLike, what: str) -> Array:
    array = jnp.asarray(result)
    if jnp.iscomplexobj(array):
        raise InputError(f"{what} gives complex numbers. Return real ones.")
    return array.astype(float)
