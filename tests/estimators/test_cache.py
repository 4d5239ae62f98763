import os
import subprocess
import sys

import pytest

from bayes_sf import devices


@pytest.mark.thorough
def test_a_call_uses_the_cache_and_leaves_the_settings_as_they_were(tmp_path):
    code = """
import os, pathlib, sys, jax, pandas, bayes_sf as sf
def kept(): return {file.name for file in pathlib.Path(sys.argv[1]).rglob("*-cache")}
before = dict(jax.config.values)
table = pandas.DataFrame({"x": 0.1, "y": [0.2, 0.5, 0.8], "value": 1.0, "error": 0.02})
try:
    sf.fit(table.drop(columns="error"), process="fg")
except sf.InputError:
    assert jax.config.values == before
sf.fit(table, process="fg")
assert jax.config.values == before and (ours := kept())
jax.jit(lambda a: a**3)(2.0)
assert kept() == ours
"""
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    subprocess.run([sys.executable, "-c", code, tmp_path], env=environment, check=True)


def test_the_users_number_of_devices_stands():
    code = """
import jax
from bayes_sf import devices
devices.configure(shard=True)
assert jax.device_count("cpu") == devices.cores() + 1
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices.cores() + 1), "XLA_FLAGS": ""}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
