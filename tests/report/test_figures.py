"""Figures say what they should, and no text in them is hidden."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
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
