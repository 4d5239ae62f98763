"""Names for the types that the array layers share."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

Numbers: TypeAlias = Array | np.ndarray
"""An array on the device or on the host."""

PyTree: TypeAlias = Any
"""Arrays in nested containers, for which JAX has no type."""
