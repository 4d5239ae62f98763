"""`synthetic`, loaded with the layer that lets a result be its truth."""

from bayes_sf.api import result
from bayes_sf.studies.synthetic import synthetic

__all__ = ["result", "synthetic"]
