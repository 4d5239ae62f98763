"""Several experiments in one analysis, and curves in and out, beside dense NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.commands.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NC = {"process": "nc", "reduction": "massive", "error_scale": "data"}
NO_XF3 = NC | {"assume": "xF3=0"}
"""As in the dense calculations."""
X, Q2 = np.array([0.05, 0.1, 0.2, 0.4]), np.array([10.0, 5.0, 20.0, 8.0])
FORMS = {
    "F2": lambda x, Q2, a=0.3, c=0.0: a * (1 - x) ** 2 + c * 0.1 * x * Q2,
    "FL": lambda x, b=0.1: b * (1 - x) ** 2,
}


def design(table):
    tilde = 1 + (1 - table.y) ** 2 + 2 * 0.938272**2 * table.x**2 / table.Q2 * table.y**2
    return np.column_stack([np.ones(len(table)), -(table.y**2) / tilde])


def synthetic():
    """Experiment b is 4 % high."""
    ys = {"a": [0.1, 0.4, 0.7], "b": [0.3, 0.6], "c": [0.2, 0.5, 0.8]}
    rows = [(e, x, q2, y) for e in ys for x, q2 in zip(X, Q2, strict=True) for y in ys[e]]
    table = pd.DataFrame(rows, columns=["exp", "x", "Q2", "y"]).assign(stat_u=0.002, target="p")
    mean = 0.4 * (1 - table.x) ** 2 * (design(table) @ [1, 0.15]) * (1 + 0.04 * (table.exp == "b"))
    return table.assign(value=mean + np.random.default_rng(0).normal(0, 0.002, len(table)))


TABLE = synthetic()
MEMBER = pd.get_dummies(TABLE.exp).to_numpy(float)
NORMS = 0.03 * TABLE.value.to_numpy()[:, None] * MEMBER


def in_cells(table):
    return ((table.x.to_numpy()[:, None] == X)[:, :, None] * design(table)[:, None]).reshape(-1, 8)


def least_squares(columns, sources, values=TABLE.value, own=None):
    """The free numbers and then the shifts, their covariance, and each point's share of χ²."""
    whole = np.hstack([columns, sources])
    weight = np.linalg.inv(0.002**2 * np.eye(len(whole)) if own is None else own)
    penalty = np.diag(np.arange(whole.shape[1]) >= columns.shape[1])
    covariance = np.linalg.inv(whole.T @ weight @ whole + penalty)
    best = covariance @ whole.T @ weight @ values
    left = np.asarray(values - whole @ best)
    return best, covariance, left * (weight @ left)


@pytest.mark.parametrize("dense", [False, True])
def test_an_experiment_has_its_chi2_and_the_sum_of_its_normalizations(dense, tmp_path):
    matrix = dense * 1e-6 * np.exp(-np.abs(TABLE.y.to_numpy()[:, None] - TABLE.y.to_numpy()))
    further = {"covariance": matrix} if dense else {}
    sf.fit(TABLE, normalization=["exp=3%", "file=2%"], **NC, **further).save(tmp_path / "a.nc")
    rows = sf.load(tmp_path / "a.nc").to_dataframe("experiments")
    sources = np.column_stack([NORMS, 0.02 * TABLE.value])
    own = matrix + 0.002**2 * np.eye(32)
    best, covariance, shares = least_squares(in_cells(TABLE), sources, own=own)
    fractions = np.column_stack([0.03 * np.eye(3), np.full(3, 0.02)])
    assert rows[["name", "n"]].to_numpy().tolist() == [["a", 12], ["b", 8], ["c", 12]]
    assert_allclose(rows.chi2, shares @ MEMBER, rtol=1e-6)
    assert_allclose(rows.normalization, 1 + fractions @ best[8:])
    assert_allclose(
        rows.normalization_err**2, np.diag(fractions @ covariance[8:, 8:] @ fractions.T)
    )


def test_leaving_out_is_the_fit_of_the_rest(tmp_path, capsys):
    TABLE.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "card.toml").write_text(
        'inputs = ["data.csv"]\nleave_out = "exp"\nnormalization = "exp=3%"\nprocess = "nc"\n'
        'reduction = "massive"\nerror_scale = "data"\nassume = "xF3=0"\n'
    )
    assert main(["fit", str(tmp_path / "card.toml")]) == 0
    assert "Leaving out" in capsys.readouterr().out
    result = sf.fit(tmp_path / "card.toml")
    result.save(tmp_path / "a.nc")
    rows = sf.load(tmp_path / "a.nc").to_dataframe("left_out")
    assert list(rows) == ["without", *result.to_dataframe()]
    for name in "abc":
        rest = (TABLE.exp != name).to_numpy()
        best, covariance, _ = least_squares(in_cells(TABLE[rest]), NORMS[rest], TABLE.value[rest])
        own = rows[rows.without == name].sort_values("x")
        assert_allclose(own[["F2", "FL"]].to_numpy().ravel(), best[:8])
        assert_allclose(
            own[["F2_err", "FL_err"]].to_numpy().ravel() ** 2, covariance.diagonal()[:8]
        )
    with pytest.raises(sf.InputError, match="none would be left"):
        sf.fit(TABLE, leave_out="file", **NC)
    with pytest.raises(sf.InputError, match="Give its data"):
        sf.integrate(tmp_path / "a.nc", "F2", leave_out="exp")


def test_leaving_out_repeats_an_integral_and_keeps_the_functions():
    rows = sf.integrate(TABLE, "F2", Q2=10, leave_out="exp", **NC).to_dataframe("left_out")
    rest = sf.integrate(TABLE[TABLE.exp != "b"], "F2", Q2=10, **NC).to_dataframe()
    assert_allclose(rows.query("without == 'b'")[["value", "err"]], rest[["value", "err"]])
    signed = TABLE.assign(charge=np.where(TABLE.exp == "b", -1, 1))
    rows = sf.fit(signed, leave_out="exp", **NC).to_dataframe("left_out")
    assert rows.query("without == 'b'").xF3.notna().all()


@pytest.mark.parametrize("sampled", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_propagated_source_in_a_fit_its_integral_and_a_posterior(sampled):
    table = TABLE.assign(energy_c=0.01 * (TABLE.exp == "b") * TABLE.y, Q2=10.0)
    options = {"treat": "energy=propagated", "normalization": "exp=3%", **NO_XF3}
    cells, shift = in_cells(table), table.energy_c.to_numpy()
    best, covariance, shares = least_squares(cells, NORMS)
    moved = least_squares(cells, NORMS, shift)[0][:8]
    total = covariance[:8, :8] + np.outer(moved, moved)
    fit = sf.fit(table, **options)
    assert_allclose(fit.covariance(), total, rtol=1e-6)

    fine = np.linspace(X[0], X[-1], 200_001)
    weights = [np.trapezoid(np.interp(np.log(fine), np.log(X), e), fine) for e in np.eye(4)]
    integral = sf.integrate(table, "FL", **options).to_dataframe().iloc[0]
    assert_allclose(integral.value, weights @ best[1:8:2], rtol=1e-6)
    measured = integral.err**2 - integral.grid_err**2
    assert_allclose(measured, weights @ total[1::2, 1::2] @ weights, rtol=1e-6)
    if not sampled:
        return

    tree = sf.sample(table, prior="flat", draws=2000, leave_out="exp", **options)
    posterior, noise = sf.Result(tree), 4 / np.sqrt(8000)
    rows, errors = posterior.to_dataframe(), np.sqrt(total.diagonal())
    assert np.abs((rows[["F2", "FL"]].to_numpy().ravel() - best[:8]) / errors).max() < noise
    assert_allclose(np.sqrt(posterior.covariance().diagonal()), errors, rtol=noise)
    rows = posterior.to_dataframe("experiments")
    assert_allclose(rows.normalization, 1 + 0.03 * best[8:], atol=0.03 * noise)
    assert_allclose(rows.normalization_err, 0.03 * np.sqrt(covariance.diagonal()[8:]), rtol=noise)
    assert_allclose(rows.chi2, shares @ MEMBER, atol=0.5)
    rest = (table.exp != "b").to_numpy()
    best, covariance, _ = least_squares(cells[rest], NORMS[rest], table.value[rest])
    rows = posterior.to_dataframe("left_out").query("without == 'b'")
    assert np.abs((rows.F2 - best[:8:2]) / np.sqrt(covariance.diagonal()[:8:2])).max() < noise


def basis(x, q2):
    """(n, 2, 3) the derivatives of the forms by a, c and b."""
    x, zero = np.asarray(x), np.zeros(len(x))
    return np.moveaxis([[(1 - x) ** 2, 0.1 * x * q2, zero], [zero, zero, (1 - x) ** 2]], -1, 0)


@pytest.fixture(scope="module")
def formed(tmp_path_factory):
    """A fit of the forms, its file and its set, with the parameters and covariance by NumPy."""
    folder = tmp_path_factory.mktemp("formed")
    fit = sf.fit(TABLE, form=FORMS, normalization="exp=3%", lhapdf=folder / "ours", **NO_XF3)
    fit.save(folder / "fit.nc")
    columns = np.einsum("nk,nkp->np", design(TABLE), basis(TABLE.x, TABLE.Q2))
    best, covariance, _ = least_squares(columns, NORMS)
    return fit, folder, best[:3], covariance[:3, :3]


LATER = pd.DataFrame({"x": [0.07, 0.15, 0.33], "Q2": [9, 11, 12.0], "y": 0.8, "error": 0.001})
LATER = LATER.assign(value=[0.3, 0.26, 0.16], target="p")


@pytest.mark.parametrize("kind", ["object", "tree", "file", "set"])
def test_a_result_is_assumed_with_its_covariance(formed, kind):
    fit, folder, best, covariance = formed
    ways = {"object": fit, "tree": fit.to_datatree(), "file": folder / "fit.nc"}
    later = sf.fit(LATER, extract="FL", assume={"F2": ways.get(kind, folder / "ours")}, **NC)
    slopes, lever = basis(LATER.x, LATER.Q2)[:, 0], design(LATER)[:, 1]
    assert_allclose(later.to_dataframe().FL, (LATER.value - slopes @ best) / lever, atol=2e-4)
    total = (0.001**2 * np.eye(3) + slopes @ covariance @ slopes.T) / np.outer(lever, lever)
    assert_allclose(later.covariance(), total, rtol=2e-3 if kind == "set" else 1e-5)
    assert len(str(later.info["options"])) < 500


@pytest.mark.thorough
def test_a_result_serves_as_truth_reference_and_published_values(formed):
    fit, folder, best, _ = formed
    study = sf.compare(TABLE, truth=folder / "fit.nc", methods="chi2", toys=10, **NC)
    rows = study.to_dataframe().query("function == 'F2'")
    assert_allclose(rows.truth, basis(rows.x, rows.Q2)[:, 0] @ best, rtol=1e-6)
    mean = np.einsum("nk,nkp,p->n", design(TABLE), basis(TABLE.x, TABLE.Q2), best)
    layout = {"cells": {"x": [0.15], "Q2": [10.0]}, "window": "x=0.3,Q2=100%"}
    centred = sf.fit(TABLE.assign(value=mean), reference=fit, **layout, **NC).to_dataframe()
    assert_allclose(centred[["F2", "FL"]], basis([0.15], 10) @ best, rtol=1e-6)
    assert fit.plot("FL", published=fit).axes


def test_the_chi2_against_a_curve_profiles_every_source(formed, tmp_path):
    fit, _, best, covariance = formed
    table = TABLE.assign(energy_c=0.01 * TABLE.y)
    options = {"normalization": "exp=3%", "treat": "energy=propagated", "join": "energy", **NO_XF3}
    columns = np.einsum("nk,nkp->np", design(TABLE), basis(TABLE.x, TABLE.Q2))
    mean, residual = columns @ best, TABLE.value - columns @ best
    sources = np.column_stack([0.03 * mean[:, None] * MEMBER, table.energy_c])
    noise = 0.002**2 * np.eye(32) + sources @ sources.T
    sf.fit(table, published=fit, **options | {"error_scale": "fit"}).save(tmp_path / "a.nc")
    rows = sf.load(tmp_path / "a.nc").to_dataframe("published_chi2")
    both = (noise + columns @ covariance @ columns.T, noise)
    assert_allclose(rows.chi2, [residual @ np.linalg.solve(m, residual) for m in both], rtol=1e-6)
    assert rows[["uncertainty", "ndf"]].to_numpy().tolist() == [["with", 32], ["without", 32]]

    # R fixes FL, and F2 stays free in each cell.
    result = sf.fit(table, published="R=0.2", **options)
    per_f2 = (
        design(TABLE) @ [1, 0]
        + design(TABLE)[:, 1] * (1 + 4 * 0.938272**2 * TABLE.x**2 / TABLE.Q2) / 6
    )
    cells = (TABLE.x.to_numpy()[:, None] == X) * per_f2.to_numpy()[:, None]
    found, _, shares = least_squares(cells, np.column_stack([NORMS, table.energy_c]))
    row = result.to_dataframe("published_chi2").iloc[0]
    assert_allclose([row.chi2, row.ndf], [shares.sum() + (found[4:] ** 2).sum(), 28], rtol=1e-6)
    assert_allclose(result.to_dataframe("published").published, 0.2)


def test_a_curve_is_predicted_saved_and_drawn(formed, tmp_path):
    _, folder, best, covariance = formed
    sf.predict(folder / "ours", x=LATER.x, Q2=LATER.Q2).save(tmp_path / "a.nc")
    result, slopes = sf.load(tmp_path / "a.nc"), basis(LATER.x, LATER.Q2).reshape(6, 3)
    assert_allclose(result.to_dataframe()[["F2", "FL"]].to_numpy().ravel(), slopes @ best, 3e-4)
    assert_allclose(result.covariance(), slopes @ covariance @ slopes.T, rtol=2e-3, atol=1e-12)
    assert result.plot("R").axes
    assert "R of ours" in str(result)
    rows = sf.predict(["NMC95", "R1998"], x=0.1, Q2=10, set="target=p").to_dataframe().iloc[0]
    assert_allclose(rows.FL, (1 + 0.004 * 0.938272**2) * rows.F2 * rows.R / (1 + rows.R))


def test_bad_curves_are_refused(formed, tmp_path, capsys):
    fit, folder, *_ = formed
    free = sf.fit(TABLE, **NC)
    with pytest.raises(sf.InputError, match="says nothing between"):
        sf.fit(LATER, assume={"FL": free}, **NC)
    with pytest.raises(sf.InputError, match="for the target p, but is used for d"):
        sf.fit(LATER.assign(target="d"), assume={"FL": fit}, **NC)
    with pytest.raises(sf.InputError, match="3 of 3 points lie outside the data of"):
        sf.fit(LATER.assign(Q2=100.0), assume={"FL": fit}, **NC)
    with pytest.raises(sf.InputError, match="outside the range of ours"):
        sf.predict(folder / "ours", x=0.6, Q2=10)
    with pytest.raises(sf.InputError, match=r"no such file.*R1998"):
        sf.fit(TABLE, published="R1989x", **NC)
    with pytest.raises(sf.InputError, match="not both"):
        sf.fit(TABLE, published=["R1998", LATER], **NC)
    with pytest.raises(sf.InputError, match="Name a new folder"):
        sf.fit(TABLE, lhapdf=folder, **NC)

    # The result is shown although no set can be made of it.
    TABLE.to_csv(tmp_path / "data.csv", index=False)
    arguments = [str(tmp_path / "data.csv"), "--process", "nc", "--lhapdf", str(tmp_path / "set")]
    assert main(["fit", *arguments]) == 2
    assert "F2, FL by chi2" in capsys.readouterr().out
    assert not (tmp_path / "set").exists()
    assert main(["predict", str(folder / "fit.nc"), *arguments[-2:]]) == 0
    assert len(list((tmp_path / "set").glob("*.dat"))) == 201


@pytest.mark.thorough
def test_a_posterior_as_a_curve_and_as_a_set(tmp_path):
    tree = sf.sample(TABLE, prior="smooth", draws=200, lhapdf=tmp_path / "set", **NC)
    own = sf.Result(sf.predict(tree, x=LATER.x, Q2=LATER.Q2))
    mean, covariance = own.to_dataframe().FL, own.covariance()[1::2, 1::2]
    lever, errors = design(LATER)[:, 1], np.sqrt(covariance.diagonal())
    later = sf.fit(LATER, assume={"FL": tree}, **NC)
    assert_allclose(later.to_dataframe().F2, LATER.value - lever * mean)
    held = (later.covariance() - 0.001**2 * np.eye(3)) / np.outer(lever, lever)
    assert np.abs((held - covariance) / np.outer(errors, errors)).max() < 0.01
    read = sf.predict(tmp_path / "set", x=LATER.x, Q2=LATER.Q2).to_dataframe()
    assert np.abs((read.FL - mean) / errors).max() < 0.1
    # At the nodes the errors are exact, and between them the grid is good to 0.1σ.
    assert_allclose(read.FL_err, errors, rtol=0.1)
