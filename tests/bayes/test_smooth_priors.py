import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sf as sf
from bayes_sf.bayes import prediction
from bayes_sf.bayes.priors import gaussian_process
from bayes_sf.bayes.priors.gaussian_process import GaussianProcess, Link, LinkKind
from bayes_sf.bayes.samplers import coordinates, proposal
from bayes_sf.bayes.samplers.proposal import Correction
from bayes_sf.physics.world_fits import r1998
from validation import smooth_priors

X, Q2, Y = (a.ravel() for a in np.meshgrid([0.02, 0.1, 0.3, 0.6], [3.0, 20.0], [0.2, 0.5, 0.8]))
TABLE = pd.DataFrame({"x": X, "Q2": Q2, "y": Y, "value": 0.4 * (1 - X) ** 2, "error": 0.01})
NC = {"process": "nc", "reduction": "massive"}
SPIN = pd.concat(TABLE[::3].assign(obs=o, target=t) for o in ("A1", "A2") for t in "pd")
GAMMA2 = 4 * 0.938272**2


def model_of(data=TABLE, **options):
    return sf.model(data, **(NC if data is TABLE else {}) | options).__wrapped__.__self__


def at_points(model, x, q2, weights=0.0):
    """(draws, M, K) from the stored arrays, for weights of this spread."""
    rng = np.random.default_rng(0)
    draws = {
        "_hyper": np.zeros((1, 50, *model.constants["hyper"].shape[:2])),
        "_weights": rng.normal(0, weights, (1, 50, *model.prior.process.weights_shape)),
    }
    return prediction.functions_at(prediction.to_store(model), draws, x, q2)[0], draws


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_the_basis_adds_up_to_a_matern_kernel(bounded, dimensions):
    """Σ S(ω) φ(u) φ(v) is a Riemann sum of the kernel's Fourier integral."""
    process = GaussianProcess(bounded, (24, 16)[:dimensions], (Link(),), (False,))
    ones, steps = np.ones(dimensions), np.linspace(0, 0.6, 4)
    hyper = np.stack([np.log([0.5, *0.6 * ones]), np.zeros(1 + dimensions)], axis=1)[None]
    constants = {"low": -4 * ones, "half": ones, "box": 1.6 * ones, "hyper": hyper}
    constants |= {"middle": np.zeros(2), "envelope": np.zeros(7), "sizes": np.ones(1)}
    odds = np.exp(steps - 3)
    x, q2 = 1.001 * odds / (1 + odds) if bounded else odds, odds if dimensions == 2 else None

    @jax.jit
    def covariance(constants, x, q2):
        basis = process.at(constants, x, q2, None)["basis"]
        return basis @ (process.deviations(constants, hyper[..., 1]) ** 2 * basis[0])

    r = np.sqrt(5) * steps / 0.6 * (1 if bounded else dimensions**0.5)
    kernel = ((1 + r + r**2 / 3) * np.exp(-r)) ** (dimensions if bounded else 1)
    assert_allclose(covariance(constants, x, q2), 1 + 0.25 * kernel, atol=2e-3)


def test_the_links_are_ln_f2_and_ln_r_and_other_bounds_are_refused():
    ceiling = np.array([1.0, 1.3])
    bounds = np.array([[[0, 1, 0], [c, -1, 0]] for c in ceiling], float)
    found, frame = gaussian_process.within_bounds(bounds)
    assert found == (Link(LinkKind.LOG), Link(LinkKind.SHARE, 0), Link())
    latent = np.random.default_rng(0).normal(size=(2, 3))
    functions = np.asarray(gaussian_process.to_functions(found, frame, latent))
    f2, fl, free = functions.T
    assert_allclose([np.log(f2), np.log(fl / (ceiling * f2 - fl)), free], latent.T)
    assert_allclose(gaussian_process.to_latent(found, frame, functions), latent)
    with pytest.raises(sf.InputError, match="--prior positive"):
        gaussian_process.within_bounds(np.ones((2, 1, 3)))


def test_no_draw_leaves_the_limits_of_any_target_and_a_cell_predicts_itself():
    model = model_of(SPIN, process="asymmetry", prior="positive-smooth", assume="R=R1998")
    x, q2 = model.grid.places()
    functions, draws = at_points(model, x, q2, weights=3.0)
    sites = {name: drawn[0, 0] for name, drawn in draws.items()}
    own = jax.jit(lambda m: coordinates.constrained(m, sites)["functions"]["value"])(model)
    assert_allclose(functions[0], own, rtol=1e-10, atol=1e-13)

    x, q2 = np.geomspace(0.025, 0.55, len(x)), np.geomspace(9, 3.3, len(x))
    g1, g2 = np.moveaxis(at_points(model, x, q2, weights=3.0)[0].reshape(50, -1, 2, 2), -1, 0)
    gamma2 = (GAMMA2 * x**2 / q2)[:, None]
    r = r1998(x, q2)[:, None]
    for share in (g1 - gamma2 * g2, gamma2**0.5 * (g1 + g2) / r**0.5):
        assert 0.99 < np.abs(share).max() < 1 + 1e-5


def f2(x, Q2):
    return 0.3 * x**-0.1 * (1 - x) ** 3 * Q2**0.05


@pytest.mark.parametrize("prior", ["smooth", "positive-smooth"])
def test_the_prior_varies_around_the_given_curves_between_the_cells_too(prior):
    x, q2 = np.geomspace(0.015, 0.7, 8), np.geomspace(22, 2.8, 8)
    found = at_points(model_of(prior=prior, prior_mean=[("F2", f2), "R=0.25"]), x, q2)[0][0]
    assert_allclose(found.T, [f2(x, q2), f2(x, q2) * (1 + GAMMA2 * x**2 / q2) / 5], rtol=1e-5)


@pytest.mark.thorough
def test_a_table_as_the_mean_predicts_as_far_as_it_reaches():
    table = pd.DataFrame({"x": [0.02, 0.05, 0.2, 0.6], "F2": 0.3})
    model = model_of(prior="positive-smooth", prior_mean={"F2": table})
    assert_allclose(at_points(model, np.full(8, 0.4), np.full(8, 5.0))[0][0, :, 0], 0.3)
    with pytest.raises(sf.InputError, match="Point 1 lies beyond"):
        at_points(model, np.array([0.65]), np.array([5.0]))


def test_hyperparameters_are_fixed_or_have_the_stated_range():
    hyper = {"length_x": "1:4", "FL.length_x": 2, "amplitude": (0.1, 0.4)}
    model = model_of(prior="smooth", hyper=hyper)
    for level, length, amplitude in ((0.05, 1, 0.1), (0.95, 4, 0.4)):
        normals = np.full((2, 3), stats.norm.ppf(level))
        amplitudes, lengths = model.prior.process.hyperparameters(model.constants, normals)
        assert_allclose(lengths[:, 0] * model.constants["half"][0], [length, 2])
        assert_allclose(amplitudes, amplitude)


@pytest.mark.parametrize("hyper", ["length_x=0.1", "length_Q2=30"])
def test_the_basis_holds_the_variance_of_a_short_length_and_of_a_long_one(hyper):
    model = model_of(prior="smooth", hyper=[hyper, "amplitude=0.5"])
    process, constants = model.prior.process, model.constants
    sines = slice(len(process.trend) + 1, process.counts[0])
    deviations = process.deviations(constants, np.zeros((2, 3)))[sines]
    # A point at the end of an axis with the default length has its image in the wall 1.2 away.
    r = np.sqrt(5) * 1.2
    kept = 1 - (1 + r + r**2 / 3) * np.exp(-r)
    assert 0.9 * kept < np.min(constants["basis"][:, sines] ** 2 @ deviations**2) / 0.5**2 < 1


def test_a_basis_too_coarse_for_the_given_length_is_refused_with_its_cure():
    with pytest.raises(sf.InputError, match=r"length_x is finer.*basis_x=35 or more"):
        model_of(prior="smooth", hyper=["length_x=0.1", "basis_x=20"])
    cured = model_of(prior="smooth", hyper=["length_x=0.1", "basis_x=35"])
    assert cured.prior.process.orders[0] == 35


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hyper": "lenght_x=2"}, "Did you mean 'length_x'"),
        ({"hyper": "length_x=4:1"}, "rising range"),
        ({"hyper": "amplitude=0"}, "positive number"),
        ({"hyper": "amplitude=0,5"}, "amplitude"),
        ({"hyper": ["amplitude=1", "amplitude=2"]}, "twice"),
        ({"hyper": "F3.amplitude=1"}, "function of --hyper"),
        ({"hyper": "basis_x=2.5"}, "whole number"),
        ({"hyper": "basis_x=900"}, "Lower --hyper"),
        ({"hyper": "length_x=1e-9"}, "closer to the range"),
        ({"hyper": "amplitude=1", "prior": "normal"}, "--hyper is for"),
        ({"prior_mean": "F2=0.3", "prior": "positive"}, "--prior-mean is for"),
        ({"prior_mean": "F2=-0.3"}, "beyond the physical bounds"),
        ({"prior_mean": "F3=0.3"}, "F3"),
        ({"prior_mean": ["F2=0.3", "FL=0.1", "R=0.2"]}, "follows from the other"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(sf.InputError, match=message):
        model_of(**{"prior": "positive-smooth"} | options)


@pytest.mark.thorough
def test_the_proposals_leave_a_density_with_two_branches_as_it_is():
    """The search is given only the lighter branch."""
    centres, shares = np.array([[[0.0, -1.0, 2.0]], [[0.0, 2.5, -1.0]]]), np.array([0.3, 0.7])

    def log_density(hyper):
        return jax.nn.logsumexp(-2 * ((hyper - centres) ** 2).sum(axis=(1, 2)), b=shares)

    @jax.jit
    def chain(key):
        fitted = proposal.fit_proposal(jax.vmap(log_density), centres[0], 0.25 * np.eye(3)[None])

        def step(hyper, noise):
            new, ratio = fitted.propose(hyper, *noise[:3], np.False_)
            odds = jax.numpy.exp(log_density(new) - log_density(hyper) + ratio)
            return (jax.numpy.where(noise[3] < odds, new, hyper),) * 2

        noise = noise_for(fitted, key, 20_000)
        return jax.lax.scan(step, centres[0], noise)[1][:, 0]

    draws = np.asarray(chain(jax.random.key(0)))
    # The mixture alone is accepted half of the time. So half of these draws are effective.
    assert np.diff(draws, axis=0).any(axis=1).mean() > 0.75
    assert np.mean(draws[:, 1] > 0.75) == pytest.approx(0.7, abs=4 * np.sqrt(0.21 / 10_000))
    assert draws[:, 0].std() == pytest.approx(0.5, rel=4 / np.sqrt(2 * 10_000))


def noise_for(moves, key, steps):
    """For each step: the proposal's random numbers, its choice, and Metropolis's threshold."""
    first, second = jax.random.split(key)
    normals = jax.random.normal(first, (steps, *moves.shape_of_noise))
    return jax.scipy.special.ndtr(normals), normals, *jax.random.uniform(second, (2, steps))


def test_a_wrong_correction_of_the_proposals_leaves_the_density_as_it_is():
    """Two functions, so that some moves change one only. The correction is far from the truth."""
    rng, unit = np.random.default_rng(0), np.tile(np.eye(2), (2, 1, 1))
    mixture = proposal.Mixture.of(
        np.full(2, 0.3), rng.normal(0, 0.5, (2, 2, 2)), np.stack([unit, 2 * unit], axis=1)
    )
    bumps = Correction(unit, rng.normal(size=(2, 3, 2)), np.array([[2.0, -1, 1], [-2, 1, 1]]))
    moves = proposal.Proposal(mixture, bumps)

    @jax.jit
    def moved(hyper, key):
        def step(hyper, noise):
            new, ratio = moves.propose(hyper, *noise[:3], np.False_)
            odds = jax.numpy.exp((hyper**2 - new**2).sum() / 2 + ratio)
            return jax.numpy.where(noise[3] < odds, new, hyper)

        noise = noise_for(moves, key, len(hyper))
        return jax.vmap(step)(hyper, noise)

    before = rng.normal(size=(20_000, 2, 2))
    after = np.asarray(moved(before, jax.random.key(0)))
    assert (after != before).mean() > 0.3
    assert np.abs(after.mean(axis=0)).max() < 4 / np.sqrt(20_000)
    assert np.abs(after.std(axis=0) - 1).max() < 4 / np.sqrt(2 * 20_000)


@pytest.mark.thorough
def test_precise_data_with_a_normalization_converge():
    data, options = smooth_priors.measurements(18)
    tree = sf.sample(data, prior="smooth", **options)
    assert sf.Result(tree).converged
    assert tree["posterior"].sizes["draw"] <= 1000
