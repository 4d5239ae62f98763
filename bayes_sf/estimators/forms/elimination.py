"""The names under which the models import parts of `core.elimination`."""

from bayes_sf.core.elimination import free_columns, on_points
from bayes_sf.core.linalg import times

__all__ = ["free_columns", "on_points", "times"]
