import io
import socket
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf

STUDY = ("compare", "--methods", "chi2", "--format", "csv", "--toys")
COLUMNS = ["bias", "sd", "sd_err", "coverage68", "coverage95", "toys"]


def assert_same(table, toys):
    expected = sf.compare(methods="chi2", toys=toys).to_dataframe()
    assert_allclose(table[COLUMNS], expected[COLUMNS], rtol=1e-9, atol=1e-14)


def finished(process):
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return out


def table_of(out):
    return pd.read_csv(io.StringIO(out))


def test_chunks_and_devices_change_nothing(launch):
    process = launch(*STUDY, 3001, JAX_NUM_CPU_DEVICES="3")
    assert_same(sf.compare(methods="chi2", toys=3001, chunk=77).to_dataframe(), 3001)
    assert_same(table_of(finished(process)), 3001)


@pytest.mark.thorough
def test_two_processes_give_the_single_process_result(launch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    join = ("--coordinator", address, "--processes", 2, "--process-id")
    first, second = map(finished, [launch(*STUDY, 3001, *join, number) for number in (0, 1)])
    assert_same(table_of(first), 3001)
    assert second == ""


def test_a_killed_study_resumes(launch, tmp_path):
    path = tmp_path / "study.npz"
    process = launch(*STUDY, 10**9, "--chunk", 500, "--checkpoint", path)
    while not path.exists() and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    process.wait()
    toys = int(np.load(path)["_done"]) + 1234
    assert_same(sf.compare(methods="chi2", toys=toys, checkpoint=path).to_dataframe(), toys)
    with pytest.raises(sf.InputError, match="other data, options or seed"):
        sf.compare(methods="chi2", toys=toys, checkpoint=path, seed=1)


def test_a_checkpoint_of_a_users_method_from_other_versions_resumes_with_a_warning(tmp_path):
    path = tmp_path / "study.npz"
    options = {"methods": lambda problem: sf.estimators.chi2(problem), "checkpoint": path}
    sf.compare(toys=10, **options)
    np.savez(path, **dict(np.load(path), _code="another program", _versions="bayes_sf 0.3.0"))
    with pytest.warns(UserWarning, match="other versions"):
        assert (sf.compare(toys=20, **options).to_dataframe()["toys"] == 20).all()


def test_another_file_is_not_overwritten(write):
    path = write("notes.txt", "mine")
    with pytest.raises(sf.InputError, match="not a checkpoint"):
        sf.compare(methods="chi2", checkpoint=path)
    assert path.read_text() == "mine"


@pytest.mark.thorough
def test_stacked_factorizations_do_not_deadlock_the_devices(launch, tmp_path):
    sources = {f"s{i}": lambda x, y, i=i: 0.01 * np.sin(i * y + x) for i in range(24)}
    sf.synthetic(sources=sources).to_dataframe().to_csv(tmp_path / "data.csv")
    out = finished(launch(*STUDY, 2000, tmp_path / "data.csv", "--process", "fg"))
    assert (table_of(out)["toys"] == 2000).all()
