import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf


@pytest.fixture
def cell(shared):
    reference = json.loads((shared / "reference/one_cell.json").read_text())
    y = np.array(reference["y"])
    design = np.stack([1 + (1 - y) ** 2, 1 - (1 - y) ** 2], axis=1)
    return reference, sf.Problem.from_arrays(
        design, reference["value"], reference["error"], None, y
    )


@pytest.mark.parametrize("method", ["orthogonal", "chi2", "chi2_a"])
def test_every_reference_number(cell, method):
    reference, problem = cell
    estimate = getattr(sf.estimators, method)(problem)
    found = {key: array[0] for key, array in estimate.details.items()}
    found |= {"values": estimate.values[0], "errors": estimate.errors[0], "chi2": estimate.chi2}
    found["rough_errors"] = estimate.projector.rough_errors(problem)[0]
    found["a_minus"], found["a_plus"] = found.get("a", (None, None))
    for key, expected in reference[method].items():
        assert_allclose(found[key], expected, rtol=1e-8, err_msg=key)


def test_the_default_family_comes_within_a_percent_of_the_bound(cell):
    reference, problem = cell
    ratio = sf.estimators.optimized(problem).errors[0] / np.array(reference["chi2"]["errors"])
    assert ((ratio >= 1) & (ratio < 1.01)).all()
