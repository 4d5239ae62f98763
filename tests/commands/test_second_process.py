import os
from functools import partial

import pytest

import bayes_sf as sf
from bayes_sf import second_process


def test_work_goes_to_the_second_process_and_what_fails_there_is_done_here(monkeypatch):
    monkeypatch.setattr(second_process, "cores", lambda: 2)
    with second_process.running("math"):
        elsewhere = second_process.submit(os.getpid)
        not_picklable = second_process.submit(lambda: os.getpid())
        failing = second_process.submit(partial(int, "x"))
        # The queue keeps its order, so all three are over once a later one is.
        second_process._queues[-1](int).exception()
        assert elsewhere() != os.getpid()
        assert not_picklable() == os.getpid()
        with pytest.raises(ValueError, match="invalid literal"):
            failing()
        assert second_process.submit(os.getpid)() == os.getpid()


@pytest.mark.thorough
def test_the_process_writes_the_files_that_python_does(launch, tmp_path):
    sf.synthetic().to_dataframe().to_csv(data := tmp_path / "data.csv", index=False)
    sf.fit(data, process="fg").save(tmp_path / "python")
    process = launch("fit", data, "--process", "fg", "--out", tmp_path / "command")
    _, errors = process.communicate()
    assert process.returncode == 0, errors
    names = [path.name for path in (tmp_path / "python").glob("*.png")]
    assert len(names) > 1
    for name in names:
        ours, theirs = ((tmp_path / each / name).read_bytes() for each in ("python", "command"))
        assert ours == theirs, name
