"""Figures say what they should, and no text in them is hidden."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.report.extras import with_published
from bayes_sf.report.figures.gallery import gallery

MODELS = Path(__file__).parents[2] / "models"


def faults(figure):
    """The texts that are drawn over each other, or past the edge."""
    drawn, draw = [], Text.draw

    def note(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn.append((text.get_text(), Text.get_window_extent(text, renderer).padded(-1)))

    canvas = FigureCanvasAgg(figure)
    figure.draw_without_rendering()
    figure.set_layout_engine(None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", note)
        canvas.draw()
    inside = figure.bbox.contains
    found = [text for text, box in drawn if not (inside(*box.min) and inside(*box.max))]
    return found + [(a, b) for (a, p), (b, q) in itertools.combinations(drawn, 2) if p.overlaps(q)]


def assert_legible(result, published=None):
    entries = list(gallery(with_published(sf.Result(result), published)))
    assert len(entries) >= 2
    assert {entry.name: found for entry in entries if (found := faults(entry.figure))} == {}


def test_the_check_sees_overlapping_and_clipped_text():
    figure = Figure()
    for x, text in ((0.5, "one"), (0.52, "two"), (0.98, "three")):
        figure.text(x, 0.5, text)
    assert faults(figure) == ["three", ("one", "two")]


def test_synthetic_figures_are_legible():
    assert_legible(sf.fit(sf.synthetic(sources={"normalization": 0.01})))


def real(name, data):
    """Inputs, options, further options for the posterior, and published values."""
    if name == "HERA":
        return sorted(data.glob("hera/*NCep*")), {}, {"prior": "smooth"}, None
    if name == "E143":
        return MODELS / "e143.toml", {}, {}, None
    if name == "CHORUS":
        return MODELS / "chorus_corrected.toml", {}, {}, data / "published/chorus"
    file, window = {
        "Whitlow": ("slac/whitlow_proton", "x=0.04,Q2=25%"),
        "E94-110": ("jlab/e94110_proton", "W2=0.02,Q2=15%"),
    }[name]
    table = data / f"published/{Path(file).name}_R.csv"
    return data / f"{file}.csv", {"cells": table, "window": window}, {}, table


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["HERA", "Whitlow", "E94-110", "E143", "CHORUS"])
def test_real_figures_are_legible(shared, name):
    inputs, options, of_posterior, published = real(name, shared / "data")
    assert_legible(sf.fit(inputs, **options), published)
    assert_legible(sf.sample(inputs, **options, **of_posterior, draws=200, chains=2))


def test_the_separation_shows_the_points_after_the_fitted_shifts():
    y = np.tile([0.2, 0.5, 0.8], 2)
    tilt, lever = 0.1 * y**3, (1 - (1 - y) ** 2) / (1 + (1 - y) ** 2)
    table = pd.DataFrame({"x": np.repeat([0.1, 0.3], 3), "y": y, "error": 1e-5, "tilt_c": tilt})
    table["value"] = (1 + (1 - y) ** 2) * (0.5 + 0.3 * lever) + tilt
    axis = sf.fit(table, process="fg").plot(separation="x=0.3").axes[0]
    points = next(each for each in axis.collections if len(each.get_offsets()) == 3)
    assert_allclose(points.get_offsets(), np.c_[lever, 0.5 + 0.3 * lever][3:], rtol=1e-5)


def test_published_values_get_their_pulls(tmp_path):
    result = sf.fit(sf.synthetic())
    ours = result.to_dataframe()
    shift = np.resize([1.0, -0.5], len(ours))
    theirs = ours[["x"]].assign(
        g=ours["g"] - shift * 1.25 * ours["g_err"], g_err=0.75 * ours["g_err"]
    )
    result.save(tmp_path, published=theirs)
    assert_allclose(pd.read_csv(tmp_path / "fit-published.csv")["pull"], shift)
    assert {path.suffix for path in tmp_path.glob("fit-published-g.*")} == {".png", ".pdf", ".svg"}
    texts = [text.get_text() for text in result.plot(published=theirs).findobj(Text)]
    assert any("mean pull +0.25, rms 0.79" in text for text in texts)


def test_a_published_point_gets_a_pull_only_from_one_cell_at_its_place():
    grid = pd.MultiIndex.from_product([[0.1], [5.0, 10], [0.2, 0.5, 0.8]], names=["x", "Q2", "y"])
    table = grid.to_frame(index=False).assign(value=0.4, error=0.01)
    table = pd.concat([table, table[:3].assign(x=0.3)])
    # Two cells lie at the first x, and the table does not say which it means. None is at the last.
    theirs = pd.DataFrame({"x": [0.1, 0.3, 0.5], "F2": 0.39, "F2_err": 0.01})
    pulls = sf.fit(table, process="nc", published=theirs).to_dataframe("published")["pull"]
    assert pulls.notna().tolist() == [False, True, False]


def test_what_is_left_off_is_counted_and_only_a_continuous_function_is_a_band():
    data = sf.synthetic().to_dataframe()
    data.loc[:9, "error"] *= 1e4
    cells = sf.fit(data, process="fg").plot("g")
    assert any("of 20 values: 1 with large" in text.get_text() for text in cells.findobj(Text))
    formed = sf.fit(data, process="fg", form={"g": lambda x, a=0.3: a * (1 - x) ** 3}).plot("g")
    for figure, bands in ((cells, 0), (formed, 1)):
        assert sum("Poly" in type(each).__name__ for each in figure.axes[0].collections) == bands


def test_a_common_value_does_not_make_a_cell_without_lever_arm_the_best():
    x = np.repeat(np.geomspace(0.001, 0.3, 12), 3)
    y = np.tile([0.2, 0.5, 0.8, 0.01, 0.02, 0.03], 6)
    value = 1 - y**2 / (1 + (1 - y) ** 2) * 0.2
    table = pd.DataFrame({"x": x, "Q2": 20, "y": y, "value": value, "error": 0.01})
    fit = sf.fit(table, process="nc", extract=["F2", "FL"], common="R")
    (figure,) = (each.figure for each in gallery(fit) if each.name == "data")
    titles = [axis.get_title() for axis in figure.axes]
    assert titles == [f"x = {each:.3g}, Q² = 20 GeV²" for each in x[::6]]


def exact_protons():
    """Noise-free cross sections at three beam energies, for a known F2 and R = 0.25."""
    axes = [[0.02, 0.05, 0.1, 0.2], [4.0, 8, 16, 32], [0.2, 0.5, 0.8]]
    table = pd.MultiIndex.from_product(axes, names=["x", "Q2", "y"]).to_frame(index=False)
    # The largest x was measured at low Q² alone.
    table = table.query("x < 0.2 or Q2 < 10").reset_index(drop=True)
    x, q2, y = table.to_numpy().T
    gamma2 = 4 * 0.938272**2 * x**2 / q2
    lever = y**2 / (1 + (1 - y) ** 2 + gamma2 * y**2 / 2)
    value = true_f2(x, q2) * (1 - lever * (1 + gamma2) * 0.2)
    return table.assign(value=value, error=0.002 * value)


def true_f2(x, Q2, c=0.3, a=-0.1, b=0.05):
    return c * x**a * Q2**b


@pytest.fixture(scope="module")
def formed():
    forms = {"F2": true_f2, "R": lambda x, Q2, r=0.2, s=0.0: r + s / Q2}
    return sf.fit(exact_protons(), process="nc", reduction="massive", extract="F2,FL", form=forms)


def marks(axis):
    dots = [each for each in axis.collections if isinstance(each, PathCollection)]
    return np.concatenate([each.get_offsets() for each in dots])


def test_a_smooth_f2_is_stacked_over_its_data_and_ends_where_they_do(formed):
    (axis,) = (figure := formed.plot("F2")).axes
    assert faults(figure) == []
    for line, x, i in zip(axis.lines, (0.02, 0.05, 0.1, 0.2), (3, 2, 1, 0), strict=True):
        q2, drawn = line.get_data()
        assert len(q2) >= 20
        assert_allclose(drawn, 2**i * true_f2(x, q2), rtol=1e-6)
        assert_allclose([q2.min(), q2.max()], [4, 32 if i else 8], rtol=0.021)
    places = exact_protons()[["x", "Q2"]].drop_duplicates().to_numpy().T
    expected = true_f2(*places) * 2.0 ** np.searchsorted([-0.2, -0.1, -0.05, -0.02], -places[0])
    assert_allclose(np.sort(marks(axis)[:, 1]), np.sort(expected), rtol=1e-4)


def test_a_point_beside_a_smooth_r_is_the_r_that_its_cross_section_asks_for():
    """One point of high y is given the cross section of R = 0.26, and too little weight to pull."""
    table = exact_protons()
    x, q2, y = 0.03, 8.0, 0.9
    gamma2 = 4 * 0.938272**2 * x**2 / q2
    lever = y**2 / (1 + (1 - y) ** 2 + gamma2 * y**2 / 2)
    table["error"] /= 100
    table.loc[len(table)] = (
        x,
        q2,
        y,
        true_f2(x, q2) * (1 - lever * (1 + gamma2) * 0.26 / 1.26),
        5e-4,
    )
    forms = {"F2": true_f2, "R": lambda x, Q2, r=0.2, s=0.0: r + s / Q2}
    fit = sf.fit(table, process="nc", reduction="massive", extract="F2,FL", form=forms)
    drawn = np.concatenate([marks(axis) for axis in fit.plot("R").axes])
    # The step is taken to first order, which misses (0.01)² / 1.25.
    assert_allclose(drawn[np.isclose(drawn[:, 0], x), 1], [0.26], atol=2e-4)
    assert_allclose(drawn[~np.isclose(drawn[:, 0], x), 1], 0.25, atol=2e-4)


def test_a_smooth_result_has_pulls_at_the_published_places(formed, tmp_path):
    theirs = pd.DataFrame({"x": [0.03, 0.07], "Q2": [5.0, 20], "R": [0.35, 0.15], "R_err": 0.1})
    formed.save(tmp_path, published=theirs)
    table = pd.read_csv(tmp_path / "fit-published.csv")
    assert_allclose(table["ours"], 0.25, rtol=1e-6)
    assert_allclose(table["pull"], np.array([-0.1, 0.1]) / np.hypot(0.1, table["ours_err"]), 1e-5)


@pytest.mark.thorough
def test_the_worlds_figures_are_legible_and_show_each_experiment(shared):
    world = sf.Result(sf.sample(MODELS / "world.toml", draws=50, chains=1))
    figures = {each.name: each.figure for each in gallery(world)}
    assert [fault for name in ("F2", "FL", "R", "n/p") for fault in faults(figures[name])] == []
    texts = {text.get_text() for text in figures["F2"].findobj(Text)}
    assert {"HERA", "NMC", "BCDMS", "SLAC", "proton", "deuteron"} <= texts
