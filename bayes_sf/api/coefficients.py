"""A process's coefficients, for people who build their own models."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_sf.messages import InputError, choose, did_you_mean
from bayes_sf.physics.processes.registry import PROCESSES


def coefficients(
    process: str, *, reduction: str = "massive", **kinematics: ArrayLike
) -> dict[str, Array]:
    """The factor of each function in the measured value. It works under `jit`, `grad` and `vmap`.

    Example: ``coefficients("nc", x=x, Q2=Q2, y=y, charge=1)`` gives ``{"F2": ..., "FL": ...,
    "xF3": ...}``, each of the kinematics' common shape. Without a charge, xF3 is left out.

    Args:
        process: A built-in process's name.
        reduction: For ``nc``, what the value is divided by: Ỹ (massive) or Y₊ (massless).
        kinematics: The columns that the process needs, with Q2 in GeV². For ``asymmetry`` they are
            x, Q2, y, R and ``asymmetry_kind``: 0 for A∥, 1 for A⊥, 2 for A1 and 3 for A2. The last
            two need neither y nor R.
    """
    chosen = PROCESSES[choose(process, PROCESSES, "process")]
    massless = choose(reduction, ("massive", "massless"), "reduction") == "massless"
    if massless and "massless" not in chosen.conventions:
        raise InputError(f"The process {chosen.name} has no reduction. Leave it out.")
    possible = {"x", "Q2", "y", *chosen.needs, *chosen.known, *filter(None, [chosen.sign])}
    if odd := kinematics.keys() - possible:
        raise InputError(
            f"{chosen.name} takes no {min(odd)!r}.{did_you_mean(min(odd), possible)} "
            f"Give {', '.join(sorted(possible))}."
        )
    arrays = jnp.broadcast_arrays(*(jnp.asarray(each, float) for each in kinematics.values()))
    columns = dict(zip(kinematics, arrays, strict=True))
    lacks_sign = chosen.sign is not None and chosen.sign not in (*columns, *chosen.needs)
    if lacks_sign:
        columns[str(chosen.sign)] = jnp.zeros(())
    chosen.check_kinematics(columns)
    try:
        factors = chosen.coefficients(columns | ({"massless": jnp.ones(())} if massless else {}))
    except KeyError as missing:
        raise InputError(f"{chosen.name} needs {missing.args[0]}. Give it as a keyword.") from None
    left_out = chosen.needs_sign if lacks_sign else ()
    ones = jnp.ones_like(arrays[0])
    return {name: ones * factor for name, factor in factors.items() if name not in left_out}
