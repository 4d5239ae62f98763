"""Redraw the manual's figures: those of the tutorials, and those of the world's data.

python docs/make_figures.py [PAGE.md ...]
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
TUTORIALS = ("your-data.md", "paper.md", "checking.md", "training.md", "add-to-world.md")
WORLD = """
import runpy, sys, bayes_sf as sf
world, spin = (sf.Result(sf.sample(f"models/{name}.toml")) for name in ("world", "world_g1"))
for result, name, file in ((world, "F2", "F2"), (world, "n/p", "np"), (spin, "g1", "g1")):
    result.plot(name).savefig(f"world-{file}.png")
proton = sf.Result(sf.sample("models/world_proton.toml"))
proton.plot("FL").savefig("world-FL.png")
proton.save("proton.nc")
sys.argv[1:] = "proton.nc", "world-R.png"
runpy.run_path("models/world_figure.py")
"""

for page in sys.argv[1:] or (*TUTORIALS, "world.md"):
    text = (DOCS / page).read_text()
    code = WORLD if page == "world.md" else "\n".join(re.findall(r"(?s)```python\n(.*?)```", text))
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(DOCS.parent / "models", Path(folder, "models"))
        for name, content in re.findall(r"(?s)```(?:csv|toml) (\S+)\n(.*?)```", text):
            Path(folder, name).write_text(content)
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "figures")
