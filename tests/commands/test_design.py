import itertools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf

CARD = Path(__file__).parents[2] / "models/eic_fl_plan.toml"
LINE = {
    "process": lambda y: {"a": 1.0, "b": y},
    "truth": {"a": 1, "b": 1},
    "minimize": "b",
    "cells": {"x": [0.1]},
    "vary": "y",
    "start": [0.3, 0.5, 0.6],
    "limits": [0.05, 1],
    "acceptance": [0.1, 0.9],
    "noise": "constant",
    "luminosity": 1e4,
}


def test_a_slope_is_best_measured_with_half_at_each_end():
    result = sf.design(**LINE)
    plan = result.to_dataframe()
    ends = [plan["share"][(plan["setting"] - end).abs() < 2e-3].sum() for end in (0.1, 0.9)]
    assert_allclose(ends, 0.5, atol=5e-3)
    assert result.to_dataframe("cells")["error"][0] == pytest.approx(2 / 0.8 / 100, rel=2e-3)


def test_a_start_outside_the_acceptance_finds_its_way_in():
    result = sf.design(**LINE | {"start": [0.06, 0.99], "starts": 1})
    assert_allclose(result.to_dataframe()["setting"], [0.1, 0.9], atol=2e-3)
    assert result.info["start_loss"] == pytest.approx(1, abs=1e-6)


def test_a_truth_outside_its_range_is_told():
    cells = {"x": [0.002, 0.008, 0.016, 0.032], "Q2": [3, 6, 12, 25]}
    with pytest.warns(UserWarning, match="4 of 16 points lie outside the range of NMC95"):
        sf.design(
            CARD, truth={"F2": "NMC95", "FL": 0.1}, cells=cells, set="target=p", starts=1, steps=1
        )


def collider_loss(card, roots, shares):
    """The card's objective by dense least squares, with one nuisance parameter per source."""
    x, q2 = (a.ravel()[:, None] for a in np.meshgrid(*card["cells"].values(), indexing="ij"))
    f2, fl = (c * x**a * (1 - x) ** b * q2**g for c, a, b, g in card["truth"].values())
    y = q2 / (x * np.square(roots))
    seen = (y >= card["acceptance"][0]) & (y <= card["acceptance"][1])
    y = np.where(seen, y, 0.5)
    plus = 1 + (1 - y) ** 2
    slope = y**2 / (plus + 2 * (0.938272 * x * y) ** 2 / q2)
    mean = f2 - slope * fl
    rate = 2 * np.pi / 137.036**2 * plus / q2 * 3.893794e11 * (np.log(10) / 5) ** 2
    variance = mean / (rate * card["luminosity"] * shares) + (card["uncorrelated"] * mean) ** 2
    weight = np.sqrt(seen / variance)
    cells, runs = y.shape
    own = np.einsum("brk,bc->brck", np.stack([weight, -weight * slope], -1), np.eye(cells))
    sizes = [
        np.ones((runs, 1)) * card["sources"]["theory"],
        np.eye(runs) * card["run_sources"]["lumi"],
    ]
    shifts = (weight * mean)[..., None] * np.hstack(sizes)
    design = np.hstack([own.reshape(y.size, -1), shifts.reshape(y.size, -1)])
    precision = design.T @ design + np.diag([1e-8] * 2 * cells + [1] * (runs + 1))
    errors = np.sqrt(np.linalg.inv(precision).diagonal()[1 : 2 * cells : 2])
    return np.mean(errors / np.hypot(errors, fl[:, 0]))


@pytest.mark.thorough
def test_the_collider_plan_beats_a_grid_and_pseudo_experiments_confirm_it(tmp_path):
    result, card = sf.design(CARD), tomllib.loads(CARD.read_text())
    plan = result.to_dataframe()
    best = collider_loss(card, plan["setting"].to_numpy() * (1 + 1e-12), plan["share"].to_numpy())
    assert best == pytest.approx(result.info["loss"], rel=1e-4)
    splits = [np.array(split) / 4 for split in ((2, 1, 1), (1, 2, 1), (1, 1, 2), (4 / 3,) * 3)]
    grid = itertools.product(itertools.combinations(np.geomspace(*card["limits"], 22), 3), splits)
    assert best <= min(collider_loss(card, *point) for point in grid)

    cells = result.to_dataframe("cells")
    lost = (cells["start_error"].notna() & cells["error"].isna()).sum()
    assert f"loses FL in {lost} that the starting plan measured" in " ".join(str(result).split())

    study = sf.compare(result.to_dataframe("points"), process="nc", methods="chi2", toys=4000)
    table = (
        study.to_dataframe()
        .query("function == 'FL'")
        .merge(result.to_dataframe("cells"), on=["x", "Q2"])
    )
    assert len(table) == result.to_dataframe("cells")["error"].count()
    assert ((table["sd"] - table["error"]).abs() < 4 * table["sd_err"]).all()
    result.save(tmp_path)
    assert (tmp_path / "design-plan.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"minimize": None}, "needs minimize"),
        ({"start": [0.01, 0.5]}, "within the limits"),
        ({"start": [0.5]}, "as many runs"),
        ({"truth": {"a": 1}}, "lacks b"),
    ],
)
def test_bad_cards(change, message):
    with pytest.raises(sf.InputError, match=message):
        sf.design(**LINE | change)
