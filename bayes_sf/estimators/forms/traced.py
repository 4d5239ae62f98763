"""A user's function as a pytree, so that it can be an argument of jit and of a derivative rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_sf.core.snapshot import Snapshot, digest
from bayes_sf.errors import InputError

Program = Callable[..., list[Array]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """What a function computed when it was traced. Equal programs share their compiled code."""

    program: Snapshot[Program] = field(metadata={"static": True})
    constants: Sequence[Array]
    """The arrays that the function read. Derivatives and batches pass through them."""

    @classmethod
    def of(cls, function: Callable[[Array], ArrayLike], example: Array, what: str) -> "Traced":
        """Trace on parameters like ``example``. ``what`` names the function in a message."""
        if not callable(function):
            raise InputError(f"{what} must be a function of the parameters.")
        try:
            closed = jax.make_jaxpr(lambda given: _real(function(given), what))(example)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"{what} cannot be differentiated. Write it with jax.numpy in place of numpy or "
                f"math, and jnp.where in place of if. JAX says: {str(error).splitlines()[0]}"
            ) from error
        program = partial(jax.core.eval_jaxpr, closed.jaxpr)
        constants = [jnp.asarray(constant) for constant in closed.consts]
        # The fit takes two derivatives, and a gradient of its errors a third.
        return cls(Snapshot(program, digest(program, constants, example, derivatives=3)), constants)

    def __call__(self, parameters: Array) -> Array:
        return self.program.value(self.constants, parameters)[0]

    @jax.jit
    def is_smooth_at(self, parameters: Array) -> Array:
        """Which results are finite, with all of their derivatives."""
        slopes = jax.jacfwd(self)(parameters)
        return jnp.isfinite(self(parameters)) & jnp.isfinite(slopes).all(axis=-1)


def _real(result: ArrayLike, what: str) -> Array:
    array = jnp.asarray(result)
    if jnp.iscomplexobj(array):
        raise InputError(f"{what} gives complex numbers. Return real ones.")
    return array.astype(float)
