"""Outputs never replace an input, mix two runs of one command, or remove a user's file."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_sf as sf
from bayes_sf.report.figures import gallery

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

POINTS = pd.DataFrame({"x": np.repeat([0.1, 0.2, 0.3], 3), "y": [0.2, 0.5, 0.8] * 3})
TABLE = POINTS.assign(value=1 + POINTS["y"] * (1 - POINTS["x"]), stat_u=0.02)
FIT = ("fit", "run.csv", "--process", "fg")
FORMS = {"f": lambda x, a=1.0, b=0.0: a + b * x, "g": lambda x, c=1.0, d=0.0: c + d * x}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    """What the figures show does not matter here, and drawing them takes most of the time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gallery, "encode", lambda _, formats: dict.fromkeys(formats, b"figure"))
    TABLE.to_csv("run.csv", index=False)


def contents(folder="."):
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()
    }


@pytest.mark.parametrize("name", ["fit.csv", "fit-points.csv", "fit.tex", "report.html"])
def test_a_folder_keeps_an_input_and_any_other_file_of_that_name(cli, name):
    shutil.copy("run.csv", name)
    before = contents()
    for source in (name, "run.csv"):
        status, _, err = cli("fit", source, "--process", "fg", "--out", ".")
        assert status == 2
        assert name in err
        assert contents() == before


def test_a_single_file_keeps_an_input_and_replaces_any_other(monkeypatch):
    POINTS[["x"]].drop_duplicates().to_csv("cells.csv", index=False)
    Path("link.csv").symlink_to("run.csv")
    fit, before = sf.fit(sf.read("run.csv"), process="fg", cells="cells.csv"), contents()
    for name in ("run.csv", "link.csv", Path("cells.csv").resolve()):
        with pytest.raises(sf.InputError, match="is an input"):
            fit.save(name)
    assert contents() == before
    Path("other").mkdir()
    monkeypatch.chdir("other")
    with pytest.raises(sf.InputError, match="is an input"):
        fit.save("../run.csv")
    Path("mine.csv").write_text("older")
    fit.save("mine.csv")
    assert len(pd.read_csv("mine.csv")) == 3


def test_a_second_run_leaves_nothing_of_the_first_and_all_of_the_users(cli):
    assert cli(*FIT, "--common", "g", "--out", "results")[0] == 0
    assert Path("results/fit-parameters.csv").exists()
    own = {"fit-notes.csv": b"mine", "fit-slide.png": b"mine too"}
    for name, content in own.items():
        Path("results", name).write_bytes(content)
    assert cli(*FIT, "--out", "results")[0] == cli(*FIT, "--out", "fresh")[0] == 0
    assert contents("results").keys() == contents("fresh").keys() | own.keys()
    assert contents("results").items() >= own.items()
    Path("results/.fit.json").unlink()
    before = contents()
    status, _, err = cli(*FIT, "--out", "results")
    assert status == 0, err
    assert contents().keys() >= before.keys()
    assert contents("results").items() >= own.items()


def test_an_earlier_output_stays_once_it_is_an_input_or_is_edited(cli):
    assert cli(*FIT, "--out", "results")[0] == 0
    before = contents()
    status, _, err = cli(*FIT, "--published", "results/fit.csv", "--out", "results")
    assert (status, "is an input" in err, contents()) == (2, True, before)
    Path("results/fit.tex").write_text("edited")
    status, _, err = cli(*FIT, "--out", "results")
    assert (status, "fit.tex" in err, Path("results/fit.tex").read_text()) == (2, True, "edited")


def test_commands_share_a_folder(cli):
    fit = sf.fit("run.csv", process="fg", form=FORMS)
    fit.save("results")
    first = contents("results")
    assert cli("integrate", "results", "--of", "f", "--out", "results")[0] == 0
    with pytest.raises(sf.InputError, match="a prediction would replace"):
        sf.predict(fit, x=0.15).save("results")
    with pytest.raises(sf.InputError, match="is an input"):
        sf.integrate("results/fit.nc", "f").save("results/fit.nc")
    del first["report.html"]
    assert contents("results").items() >= first.items()
    report = Path("results/report.html").read_text()
    for kind in ("fit", "integrate"):
        own = Path(f"results/{kind}.html").read_text()
        assert own.count("<article") == 1
        assert own[own.index("<article") : own.index("</article>")] in report


def test_a_submission_replaces_only_an_earlier_export(cli):
    sf.fit("run.csv", process="fg", form=FORMS).to_hepdata("ours")
    fit = sf.fit("run.csv", process="fg")
    fit.to_hepdata("ours")
    fit.to_hepdata("fresh")
    assert contents("ours") == contents("fresh")
    shutil.copytree(Path(__file__).parents[1] / "cases/hepdata/cuts", "record")
    before = contents()
    with pytest.raises(sf.InputError, match="not part of an earlier export"):
        fit.to_hepdata("record")
    assert "record is an input" in cli("fit", "record", "--out", "record")[2]
    assert contents() == before


def test_a_set_that_is_an_input_is_not_replaced(cli):
    Path("Mine").mkdir()
    Path("Mine/Mine.info").write_text("WrittenBy: bayes_sf")
    status, _, err = cli(*FIT, "--published", "Mine", "--lhapdf", "Mine")
    assert (status, "is an input" in err) == (2, True)


@pytest.mark.thorough
def test_a_prediction_does_not_replace_a_posterior_that_was_printed_at_chosen_places(tmp_path):
    options = {"prior": "smooth", "cells": {"x": [0.1, 0.3]}, "draws": 20, "chains": 1}
    sf.Result(posterior := sf.sample(sf.synthetic(), **options)).save(tmp_path)
    before = (tmp_path / "sample.nc").read_bytes()
    with pytest.raises(sf.InputError, match="which a prediction would replace"):
        sf.Result(sf.predict(posterior, x=[0.2])).save(tmp_path)
    assert (tmp_path / "sample.nc").read_bytes() == before
