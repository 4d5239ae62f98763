import json

import jax
import pytest

from tests.samples import CARD, TABLE


@pytest.fixture
def card(write):
    write("table.csv", TABLE)
    return write("card.toml", CARD + 'method = "orthogonal"\nprior = "flat"\nselect = "Q2>1"\n')


def test_results_go_to_standard_output_and_the_rest_to_standard_error(cli, card):
    status, out, err = cli("fit", card, "--format", "csv")
    assert status == 0
    assert len(out.splitlines()) == 3
    assert "Assumed xF3 = 0" in err
    assert "χ²/ndf" in err


def test_a_flag_overrides_the_card_even_with_the_default(cli, card):
    for flags, method in (((), "orthogonal"), (("--method", "chi2"), "chi2")):
        assert json.loads(cli("fit", card, "--format", "json", *flags)[1])["method"] == method


def test_out_budget_and_hepdata(cli, card, tmp_path):
    flags = (
        "--method",
        "optimized",
        "--budget",
        "--out",
        tmp_path / "a",
        "--hepdata",
        tmp_path / "b",
    )
    status, out, _ = cli("fit", card, *flags)
    assert status == 0
    assert "Error budget of each result" in out
    written = {path.name for path in tmp_path.glob("[ab]/*")}
    assert {"fit.csv", "fit.nc", "fit-history.png", "report.html", "submission.yaml"} <= written


def test_an_unfinished_descent_exits_with_1(cli, card):
    status, out, _ = cli("fit", card, "--method", "optimized", "--optimizer", "sgd:1e-6")
    assert status == 1
    assert "not converged" in out


def test_inspect(cli, card, tmp_path):
    status, out, _ = cli("inspect", card)
    assert status == 0
    for words in ("multiplicative source in %", "lever_arm", "F2,FL", "6 points"):
        assert words in out
    status, out, err = cli("inspect", tmp_path / "table.csv")
    assert (status, "stat_u" in out, "--process" in err) == (0, True, True)


def test_inspect_shows_a_refused_file_and_writes_a_card(
    cli, cli_table, write, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write("odd.csv", TABLE.replace("x,Q2,y,value", "xx,Q2,y,xs"))
    write("FL.csv", "x,Q2,FL\n0.005,10,0.3\n0.005,40,0.4\n0.1,10,0.1\n0.1,40,0.2\n")
    flags = ("--process", "nc", "--assume", "FL=FL.csv", "--card", "cards/start.toml")
    status, out, err = cli("inspect", "odd.csv", *flags)
    assert status == 2
    assert "xx, xs" in out
    assert "multiplicative source in %" in out
    assert "  1: odd.csv: no column 'value'" in err
    assert "  2: odd.csv: there is no x" in err

    card = tmp_path / "cards/start.toml"
    text = card.read_text().replace('# "xs=ROLE', '"xs=value').replace('# "xx=ROLE', '"xx=x')
    card.write_text(text)
    assert cli_table("fit", card).equals(cli_table("fit", write("table.csv", TABLE), *flags[:4]))
    assert "a new file" in cli("inspect", "odd.csv", *flags)[2]
    assert card.read_text() == text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--extrct", "F2"), "Did you mean --extract"),
        (("--method", "chi"), "Did you mean 'chi2'"),
        (("--seed", "one"), "--seed"),
        (("--select", "Q2>1e6"), "No point is left"),
        (("--format", "cvs"), "Did you mean 'csv'"),
        (("missing.csv",), "no such file"),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, card, flags, message):
    status, out, err = cli("fit", card, *flags)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err.replace('"', "")


@pytest.mark.parametrize(
    ("line", "message"),
    [("extrac = 'F2'", "Did you mean 'extract'"), ("seed = 'a'", "whole number"), ("a b", "TOML")],
)
def test_bad_cards(cli, write, line, message):
    status, _, err = cli("fit", write("card.toml", line))
    assert status == 2
    assert "card.toml" in err
    assert message in err


def test_a_folder_that_cannot_be_written_is_refused_first(cli, card):
    assert cli("fit", card, "--out", card / "inside")[:2] == (2, "")


def test_an_absent_gpu(cli, card):
    status, _, err = cli("fit", card, "--device", "gpu")
    assert (status, "bayes-sf[cuda]" in err) == (
        (0, False) if jax.default_backend() == "gpu" else (2, True)
    )


@pytest.mark.thorough
def test_compilations_are_kept_between_runs(launch, tmp_path):
    process = launch("compare", "--methods", "chi2", "--toys", 10, XDG_CACHE_HOME=str(tmp_path))
    assert "chi2" in process.communicate(timeout=240)[0]
    assert list((tmp_path / "bayes_sf").iterdir())
