"""The scale of the data follows the functions, and not the way in which y weighs them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_sf.physics.envelope import fit_envelope

X, Y = (a.ravel() for a in np.meshgrid(np.geomspace(0.03, 0.45, 8), np.linspace(0.15, 0.85, 8)))
F2 = 0.3 * X**-0.1 * (1 - X) ** 3
DESIGN = np.stack([np.ones_like(Y), -(Y**2) / (1 + (1 - Y) ** 2)], axis=1)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_one_beam_energy_without_fl_gives_f2_in_any_order_of_the_functions(order):
    q2 = 375 * X * Y
    envelope, sizes = fit_envelope(X, q2, DESIGN[:, order], F2, 0.01 * F2)
    # The points' own errors are 1 %.
    assert_allclose(envelope(X, q2) * sizes[order[0]], F2, rtol=0.01)


@pytest.mark.parametrize("share", [0.15, 0.4])
def test_two_beam_energies_give_f2_whatever_fl_is_in_numpy_and_in_jax(share):
    x, f2, design = np.tile(X, 2), np.tile(F2, 2), np.tile(DESIGN, (2, 1))
    q2, value = np.append(100 * X * Y, 800 * X * Y), f2 * (design @ [1, share])
    envelope, sizes = fit_envelope(x, q2, design, value, 0.01 * value)
    assert_allclose(envelope(x, q2) * sizes[0], f2, rtol=0.02)
    compiled, _ = jax.jit(fit_envelope)(x, q2, design, value, 0.01 * value)
    assert_allclose(compiled.coefficients, envelope.coefficients, atol=1e-9)
