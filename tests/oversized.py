"""An input past each limit."""

import io
import zipfile

from bayes_sf.data.text import LIMITS
from tests.samples import XFITTER

HEADER = "x,y,value,error\n"


def _zip(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members:
            archive.writestr(name, content)
    return stream.getvalue()


def _sources(count, prefix="s"):
    return ",".join(["x,value,error", *(f"{prefix}{i}_c" for i in range(count))]) + "\n"


def write_oversized(what, folder):
    """Returns the inputs and the options to read them with."""
    n = LIMITS[what] + 1
    laughs = "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 10}]\n" for i in range(9))
    files = {
        "bytes in a file": lambda: {"big.csv": ""},
        "bytes in a YAML file": lambda: {"big.yaml": "#" * n},
        "bytes in an xFitter header": lambda: {"a.dat": XFITTER.replace("synthetic", "s" * n)},
        "unpacked bytes in an archive": lambda: {"a.zip": _zip([("a.yaml", bytes(n))])},
        "files in an archive": lambda: {"a.zip": _zip((f"{i}.yaml", "") for i in range(n))},
        "points": lambda: {"a.csv": HEADER + "1,1,1,1\n" * (n + 1000)},
        "columns": lambda: {"a.csv": _sources(n)},
        "cells in a table": lambda: {"a.csv": _sources(97) + ("1," * 99 + "1\n") * (n // 98)},
        "sources": lambda: {"a.csv": _sources(n) + "1," * (n + 2) + "1\n"},
        "points × sources": lambda: {
            "a.csv": _sources(4000) + "1," * 4002 + "1\n",
            "b.csv": HEADER + "1,1,1,1\n" * (n // 4000 + 1),
        },
        "points in a dense covariance": lambda: {"a.csv": HEADER + "1,1,1,1\n" * n},
        "levels of YAML nesting": lambda: {"a.yaml": "[" * 100_000},
        "YAML nodes after alias expansion": lambda: {"a.yaml": "a0: &a0 1\n" + laughs},
    }[what]()
    for name, content in files.items():
        with (folder / name).open("wb") as stream:
            stream.write(content if isinstance(content, bytes) else content.encode())
            if what == "bytes in a file":
                stream.truncate(n)
    options = {"covariance": str(folder / "a.csv")} if "dense" in what else {}
    return [str(folder / name) for name in files], options
