"""What a prior is, and what it may know about the cells."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
from jax import Array

from bayes_sf.core.problem import Problem

CELLS = "_cells"
"""The (B, K) site of a prior that is independent from cell to cell."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Grid:
    functions: tuple[str, ...] = field(metadata={"static": True})
    x: Any = None
    """(B,)"""
    Q2: Any = None
    """(B,), or None if the functions depend on x alone."""
    bounds: Any = None
    """(B, M, K) independent combinations of the functions that cannot be negative."""


@dataclass(frozen=True)
class Prior:
    words: str
    """How the output states it."""
    prepare: Callable[[Problem, Grid], dict[str, Array]]
    """Constants, such as widths scaled to the data. Pure JAX."""
    sample: Callable[[dict[str, Array], Grid], Array]
    """NumPyro statements that return the functions (B, K). Sites named ``_…`` are not stored."""
    start: Callable[[Problem, dict[str, Array]], dict[str, Array]] | None = None
    """Where to begin the search for the mode; otherwise at the prior's median."""
    structure: Literal["cells", "dense", "hierarchical"] = "dense"
    """Which whitening fits it."""
    gaussian: bool = False
