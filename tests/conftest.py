import gc
import io
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import jax
import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from bayes_sf import devices

SHARED = Path(__file__).resolve().parents[2] / "shared"
# Public names are read in place and never downloaded, here and in every process that a test starts.
os.environ.update(BAYES_SF_DATA=str(SHARED / "data"), BAYES_SF_MIRROR="off")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
matplotlib.use("agg")
# Tracing makes millions of objects, and collecting them often slows the run.
gc.set_threshold(100_000)


def pytest_configure(config):
    """Most tests spend their time compiling. The others run the code as users get it."""
    if config.option.markexpr.startswith(("not examples", "compiles_much")):
        jax.config.update("jax_disable_most_optimizations", True)
        if jax.__version_info__ < (0, 11):
            # Its older code generator takes half as long. Later versions have dropped it.
            flags = os.environ.get("XLA_FLAGS", "")
            os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """Each worker has one core."""
    with devices.one_blas_thread():
        yield


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Commands run by the tests keep their compilations out of the user's cache."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled kernel maps memory, and Linux allows a process 65,530 such maps."""
    start, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    compiled_much = time.monotonic() - start > 1
    if compiled_much and maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs bayes-sf in this process; gives the exit status, standard output and standard error."""
    from bayes_sf.commands.cli import main

    monkeypatch.setattr(devices, "keep_compilations", lambda: None)
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")
    return lambda *arguments: (main(list(map(str, arguments))), *capsys.readouterr())


@pytest.fixture
def cli_table(cli):
    """The CSV that a successful command prints."""

    def run(*arguments):
        status, out, err = cli(*arguments, "--format", "csv")
        assert status == 0, err
        return pd.read_csv(io.StringIO(out))

    return run


@pytest.fixture
def launch():
    """Starts bayes-sf as a process of its own, which does not outlive the test."""
    started = []

    def start(*arguments, **environment):
        command = [sys.executable, "-m", "bayes_sf", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        started.append(subprocess.Popen(command, env=os.environ | environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def write(tmp_path):
    def to_file(name, content, encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return to_file


@pytest.fixture(scope="session")
def shared():
    """The folder of published data and reference answers, beside the checkout."""
    if not (SHARED / "data").is_dir():
        reason = "the published data are not in ../shared/data"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture(scope="session")
def hera(shared):
    """The paths of the HERA files, by beam."""
    beams = ("ep_920", "ep_820", "ep_575", "ep_460", "em")
    return {beam: shared / f"data/hera/HERA1+2_NC{beam}-thexp.dat" for beam in beams}


@pytest.fixture(scope="session")
def hera_fl(hera):
    """The four e⁺p files, which separate F2 and FL."""
    return [path for beam, path in hera.items() if beam != "em"]


@pytest.fixture
def compilations():
    """A context that lists the compilations which happen inside it."""

    @contextmanager
    def record():
        seen = []

        def listen(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return record
