"""What a prior on the functions is, and what it may know about the cells.

A `Prior` holds code and no arrays, so it is a static part of a compiled model. Its numbers come
from the data and the `Grid`, through ``prepare``. There are B cells and K functions.
"""

import dataclasses
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_sf.array_checks import Numbers
from bayes_sf.bayes import sites
from bayes_sf.bayes.priors.gaussian_process import GaussianProcess
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError

CELLS = "_cells"
"""The (B, K) site of a prior that is independent from cell to cell."""

Constants = dict[str, Array]
FrameAt = Callable[[np.ndarray, np.ndarray | None], np.ndarray]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Grid:
    """The cells as a prior sees them: the functions' names, the centres and the physical bounds."""

    functions: tuple[str, ...] = field(metadata={"static": True})
    x: Numbers | None = None
    """(B,)"""
    Q2: Numbers | None = None
    """(B,), or None if the functions depend on x alone."""
    bounds: Numbers | None = None
    """(B, M, K) independent combinations of the functions that cannot be negative."""
    hyper: Numbers | None = None
    """The priors of a smooth prior's hyperparameters, as in `gaussian_process.Constants`."""
    frame: Numbers | None = None
    """(B, K, K + 2) for a smooth prior with bounds or a given mean: see `gaussian_process`."""

    def centres(self) -> Array:
        """Return x (B,), for a prior that cannot do without it."""
        if self.x is None:
            raise InputError("This prior connects the cells. Give their centres as x.")
        return jnp.asarray(self.x)

    def places(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return x and Q², in NumPy."""
        return np.asarray(self.x), None if self.Q2 is None else np.asarray(self.Q2)


@dataclass(frozen=True)
class Prior:
    """A prior on the functions.

    Two priors are equal, and share compiled code, if all fields but the callable ones are.
    """

    description: str
    """The phrase by which the output states it."""
    prepare: Callable[[Problem, Grid], Constants] = field(compare=False)
    """Constants, such as widths scaled to the data. Pure JAX."""
    sample: Callable[[Constants, Grid], Array] = field(compare=False)
    """NumPyro statements that return the functions (B, K). Summaries skip sites named ``_…``."""
    start: Callable[[Problem, Constants], sites.Sites] | None = field(default=None, compare=False)
    """Where to begin the search for the mode; otherwise at the prior's median."""
    structure: Literal["cells", "dense", "hierarchical"] = "dense"
    """Independent from cell to cell, any formula across the cells, or a Gaussian process."""
    gaussian: bool = False
    log_jacobian: Callable[[Constants, Array], Array] | None = field(default=None, compare=False)
    """The log-Jacobian term in the density of the site `CELLS`, from its change of variables."""
    built_in: bool = False
    """Whether it reads nothing that a user can change."""
    code: str = ""
    """Tells apart priors with the same ``description``."""
    process: GaussianProcess | None = None
    """The Gaussian process of a smooth prior, once its basis is sized."""
    frame_at: FrameAt | None = field(default=None, compare=False)
    """`Grid.frame` at any x and Q², for predictions."""

    def as_of_now(self) -> "Prior":
        """Make a user's prior equal to no other, so that `jax.jit` traces it anew.

        Its function may read values that have changed since the last call. If none has, JAX's
        persistent cache still spares the compilation.
        """
        return self if self.built_in else dataclasses.replace(self, code=uuid.uuid4().hex)
