"""NIST's certified nonlinear regressions: their files, and the models that those state."""

import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from bayes_sf import Problem


def cubic_over_cubic(b, x):
    return jnp.polyval(b[3::-1], x) / (1 + x * jnp.polyval(b[:3:-1], x))


def two_peaks(b, x):
    peaks = (b[i] * jnp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + sum(peaks)


MODELS = {
    "Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": two_peaks,
    "Hahn1": cubic_over_cubic,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Thurber": cubic_over_cubic,
}


class Certified(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    scatter: float

    def problem(self, error):
        """A cell for each point."""
        ones = np.ones(len(self.y))
        return Problem.from_arrays(ones[:, None], self.y, error * ones, np.arange(len(ones)))


def read(path):
    text = path.read_text()
    table = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)$", text, re.MULTILINE))
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    scatter = float(re.search(r"Residual Standard Deviation: *(\S+)", text)[1])
    return Certified(np.squeeze(x), y, table[:, :2].T, table[:, 2], table[:, 3], scatter)
