"""Public files by name. Every download here is from a server of the test's own, on loopback."""

import csv
import os
import runpy
import shutil
import socket
import subprocess
import sys
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pooch
import pytest

import bayes_sf as sf

E140X, ITS_R, WHITLOW = (
    "slac/e140x_proton.csv",
    "published/e140x_proton_R.csv",
    "slac/whitlow_proton.csv",
)
PDF, GRID = "pdf/CJ15nlo_mod", "pdf/CJ15nlo_mod_SFp_LT"


def files_in(folder):
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


@pytest.fixture
def origins(shared):
    """The name of each file, by the path of its address."""
    with (shared / "data/origins.csv").open() as stream:
        rows = csv.DictReader(stream)
        return {"/{repository}/{commit}/{path}".format(**row): row["file"] for row in rows}


@pytest.fixture
def downloads(tmp_path, monkeypatch):
    """An empty folder of downloads. No proxy may stand between a test and its server."""
    monkeypatch.setenv("BAYES_SF_DATA", str(tmp_path / "downloads"))
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(pooch.get_logger(), "disabled", True)
    return tmp_path / "downloads"


@pytest.fixture
def server(shared, origins, downloads, monkeypatch):
    """Serves the public files. ``faults`` says how to spoil some, and ``asked`` lists requests."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            own.asked.append(name := origins[self.path])
            content, fault = (shared / "data" / name).read_bytes(), own.faults.get(name)
            self.send_response(404 if fault == "gone" else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            spoiled = {"damaged": content[::-1], "cut": content[:100], "gone": b""}
            self.wfile.write(spoiled.get(fault, content))

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as own:
        own.asked, own.faults = [], {}
        monkeypatch.setenv("BAYES_SF_MIRROR", f"http://127.0.0.1:{own.server_port}")
        threading.Thread(target=own.serve_forever, args=[0.01], daemon=True).start()
        yield own
        own.shutdown()


def test_every_file_downloads_from_its_address_once(server, downloads, origins, cli):
    folders = sorted({name.split("/")[0] for name in origins.values()})
    for _ in range(2):
        status, out, err = cli("data", *folders)
        assert status == 0
        assert out.splitlines() == [str(downloads / name) for name in folders]
        assert "SLAC-357" in err
    assert files_in(downloads) == sorted(server.asked) == sorted(origins.values())
    assert (downloads / E140X).stat().st_mode & 0o044 == 0o044


def test_the_default_folder_is_the_users_cache(server, monkeypatch, tmp_path):
    monkeypatch.delenv("BAYES_SF_DATA")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / name)
    assert len(sf.read(f"public:{E140X}")) == len(pd.read_csv(tmp_path / "bayes_sf" / E140X))
    assert (tmp_path / "bayes_sf").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("part", ["", "/", "/0", "/CJ15nlo_mod.info", "/CJ15nlo_mod_0000.dat"])
def test_a_part_of_a_set_brings_the_set_and_no_other(part, server):
    sf.fetch(f"public:{PDF}{part}")
    assert server.asked == [f"{PDF}/CJ15nlo_mod.info", f"{PDF}/CJ15nlo_mod_0000.dat"]


@pytest.mark.parametrize(
    ("fault", "words"), [("damaged", "damaged"), ("cut", "interrupted"), ("gone", "404")]
)
def test_a_failed_download_leaves_nothing_and_goes_on_later(fault, words, server, downloads, cli):
    server.faults[WHITLOW] = fault
    status, out, err = cli("data", "slac")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err
    assert f"10014.csv as {downloads / WHITLOW}" in err
    assert files_in(downloads) == [E140X]
    server.faults.clear()
    assert cli("data", "slac")[0] == 0
    assert server.asked.count(E140X) == 1


def test_no_network(downloads, monkeypatch, cli):
    # A port that is held and not listened on refuses every connection.
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        monkeypatch.setenv("BAYES_SF_MIRROR", f"http://127.0.0.1:{held.getsockname()[1]}")
        status, _, err = cli("fit", f"public:{E140X}")
    assert (status, err.count("\n")) == (2, 1)
    assert "Check the network" in err
    assert files_in(downloads) == []


def test_the_tests_and_their_processes_may_not_download(downloads):
    code = "import os; print(os.environ['BAYES_SF_MIRROR'])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "off"
    with pytest.raises(sf.InputError, match="BAYES_SF_MIRROR is 'off'"):
        sf.read(f"public:{E140X}")
    assert not downloads.exists()


def test_a_folder_that_cannot_be_written(server, downloads, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError(13, "Permission denied")

    # Permissions alone would not stop root.
    monkeypatch.setattr(os, "makedirs", refuse)
    with pytest.raises(sf.InputError, match=r"cannot be written to. Set BAYES_SF_DATA"):
        sf.fetch(f"public:{E140X}")


def test_a_differing_file_is_refused_and_kept(server, downloads):
    (downloads / "slac").mkdir(parents=True)
    (downloads / WHITLOW).write_text("my own")
    with pytest.raises(sf.InputError, match=r"damaged or edited.*delete or move"):
        sf.fetch("public:slac")
    assert ((downloads / WHITLOW).read_text(), server.asked) == ("my own", [])
    (downloads / WHITLOW).unlink()
    assert sf.fetch(f"public:{WHITLOW}").stat().st_size > 1000


def test_a_file_that_is_there_needs_no_write_and_no_pooch(shared, downloads, monkeypatch):
    shutil.copytree(shared / "data/slac", downloads / "slac")
    monkeypatch.setitem(sys.modules, "pooch", None)
    places = [downloads, *downloads.rglob("*")]
    before = [path.stat().st_mtime_ns for path in places]
    assert sf.read(f"public:{E140X}").files == (f"public:{E140X}",)
    assert [path.stat().st_mtime_ns for path in places] == before


def test_a_stray_table_is_no_part_of_a_public_record(server, downloads, shared):
    (sf.fetch("public:nutev") / "mine.yaml").write_text("dependent_variables: [")
    ours, theirs = (sf.read(each, tables="25") for each in ("public:nutev", shared / "data/nutev"))
    assert ours.inputs[0].sha256 == theirs.inputs[0].sha256


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("slac/whitlow_protn.csv", WHITLOW),
        ("e140x_proton.csv", E140X),
        ("NuTeV", "nutev"),
        ("nutev/../slac/e140x_proton.csv", E140X),
    ],
)
def test_an_unknown_name_gets_a_suggestion(name, meant, cli):
    for command in (["data", "nutev"], ["fit"]):
        status, out, err = cli(*command, f"public:{name}")
        assert (status, out) == (2, "")
        assert f"Did you mean {meant!r}?" in err


def test_the_list_gives_each_name_its_paper(cli):
    status, out, _ = cli("data")
    papers = dict(line.split(maxsplit=1) for line in out.splitlines())
    assert status == 0
    assert "691719" in papers["public:nutev"]
    assert "SLAC-357" in papers[f"public:{WHITLOW}"]
    assert "2309.16851" in papers[f"public:{PDF}"]
    assert not any("Table" in name for name in papers)


def test_a_card_gives_by_name_what_it_gives_by_path(shared, write, cli_table):
    write("cards/r.csv", "x,R\n0.01,0.2\n0.5,0.2\n0.99,0.2\n")
    card = f"""
        inputs = ["@{E140X}"]
        cells = "@{ITS_R}"
        window = "x=0.02,Q2=10%"
        pdf = "@{PDF}/0"
        reference = "F2=@{GRID},R=r.csv"
        published = ["@{ITS_R}"]
        show = "published"
    """
    by_name, by_path = (
        cli_table("fit", write("cards/card.toml", card.replace("@", start)))
        for start in ("public:", f"{shared}/data/")
    )
    assert len(by_name) > 2
    pd.testing.assert_frame_equal(by_name, by_path)


def test_curves_by_name(shared):
    def results(start):
        grid = f"{start}{GRID}"
        fit = sf.fit(f"{start}{E140X}", assume=f"R={grid}+-10%", extract="F2", select="Q2>=1.69")
        return fit.to_dataframe(), sf.predict(f"{grid}/0", x=0.1, Q2=10).to_dataframe()

    for by_name, by_path in zip(results("public:"), results(f"{shared}/data/"), strict=True):
        assert np.isfinite(by_name["F2"]).any()
        pd.testing.assert_frame_equal(by_name, by_path)


@pytest.mark.parametrize("glob", ["slac*", "whitlow*", "public:slac/*", f"public:{WHITLOW}"])
def test_a_glob_finds_a_public_name(glob, shared):
    data = sf.read(f"public:{WHITLOW}", "public:world/nmc_proton.csv")
    slac, nmc = (pd.read_csv(shared / "data" / n) for n in (WHITLOW, "world/nmc_proton.csv"))
    assert len(data.select(f"{glob}:Q2>5")) == (slac["Q2"] > 5).sum() + len(nmc)


def test_a_written_card_keeps_the_names(shared, cli, tmp_path):
    name, cells, card = f"public:{E140X}", f"public:{ITS_R}", tmp_path / "card.toml"
    cli("inspect", name, "--cells", cells, "--window", "x=0.02,Q2=10%", "--card", card)
    written = tomllib.loads(card.read_text())
    assert (written["inputs"], written["cells"]) == ([name], cells)


def test_the_model_of_the_ratio_finds_the_beam_energies(shared, monkeypatch):
    monkeypatch.setattr(sf, "fit", lambda *inputs, **options: "", raising=False)
    ours = runpy.run_path(Path(__file__).parents[2] / "models/slac_d_over_p.py")["ratio"]
    theirs, columns = pd.read_csv(shared / "data/ratio/slac_d_over_p.csv"), ["x", "Q2", "Elab"]
    np.testing.assert_array_equal(ours[columns], theirs[columns])
