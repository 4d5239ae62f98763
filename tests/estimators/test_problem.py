import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import bayes_sf as sf
from bayes_sf.uncertain import chi2_survival

GOOD = {"design": np.eye(2), "value": [1.0, -2.0], "error": [0.1, 0.1]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"value": [1, np.nan]}, r"value\[1\] is nan"),
        ({"error": [0.1, -0.1]}, "cannot be negative"),
        ({"error": [0.1, 0]}, "Point 1 has no positive uncertainty"),
        ({"value": [1, 2, 3]}, r"must have shape \(2\)"),
        ({"cell": [0, -1]}, "Number the cells"),
        ({"covariance": [[1, 0.5], [0.2, 1]]}, "not symmetric"),
        ({"covariance": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"correlation": [[2, 0], [0, 2]]}, "diagonal"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Problem.from_arrays(**GOOD | change)


@pytest.mark.parametrize("ndf", [1, 2, 7, 160, 5001])
def test_chi2_tail(ndf):
    for chi2 in np.array([0.1, 0.97, 1.2, 3]) * ndf:
        assert chi2_survival(chi2, ndf) == pytest.approx(stats.chi2.sf(chi2, ndf), rel=1e-8)


def test_import_is_light_and_turns_on_float64():
    code = """
import sys, jax, bayes_sf as sf
sf.fit, sf.Problem, sf.estimators.chi2
assert jax.config.jax_enable_x64
assert not {"numpyro", "arviz", "matplotlib", "optax"} & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
assert all(hasattr(sf, name) for name in sf.__all__)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
