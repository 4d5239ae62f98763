"""Names for the types that the array layers share."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jax import Array

Numbers: TypeAlias = Array | np.ndarray
"""An array on the device or on the host."""

PyTree: TypeAlias = Any
"""Arrays in nested containers, for which JAX has no type."""

Operation: TypeAlias = Callable[..., PyTree]
"""From arrays to one array or, where a primitive has several results, to a sequence of them."""
