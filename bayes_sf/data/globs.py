"""``FILES:`` before an option or a cut, which narrows it to some of the inputs."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

from bayes_sf.data.draft import some
from bayes_sf.data.names import matches
from bayes_sf.errors import did_you_mean


def _tail(file: str, parts: int) -> str:
    return "/".join(re.split(r"[/\\]+", file.rstrip("/\\"))[-parts:])


@lru_cache(maxsize=256)
def matching(glob: str, files: tuple[str, ...]) -> frozenset[str]:
    """The files that the glob names.

    It is tried on whole paths and file names; if none fits, on names without their extension or
    ``nnpdf:``; and then with one folder more each time. So ``run2*`` means ``run2.csv`` even where
    all files lie in ``run2024/``, and ``bcdms*`` finds ``data/bcdms/proton.csv``.
    """
    glob = glob.strip()
    deepest = max((len(re.findall(r"[/\\]", file)) for file in files), default=0)
    spellings: list[dict[str, tuple[str, ...]]] = [
        {file: (file, _tail(file, 1)) for file in files},
        {file: (re.sub(r"(?i)^nnpdf:|\.\w+$", "", _tail(file, 1)),) for file in files},
    ]
    for parts in range(2, deepest + 2):
        spellings.append({file: (_tail(file, parts),) for file in files})
    for spelled in spellings:
        if found := [f for f in files if any(matches(name, glob) for name in spelled[f])]:
            return frozenset(found)
    return frozenset()


def no_match(glob: str, files: Sequence[str]) -> str:
    """The words for a glob that names no input."""
    short = [_tail(file, 1) for file in files]
    return f"no input is {glob!r}.{did_you_mean(glob, short)} The inputs are {some(list(files))}."


def splits(text: str) -> Iterator[tuple[str, str]]:
    """Each way to read a text as ``FILES:REST``, since both parts may hold colons."""
    for colon in re.finditer(":", text):
        yield text[: colon.start()].strip(), text[colon.end() :].strip()


def patterns_for(pattern: str, file: str, files: tuple[str, ...]) -> list[str]:
    """What ``[FILES:]NAME`` asks of one file. A label may have a colon too, as xFitter's do."""
    return [pattern, *(rest for glob, rest in splits(pattern) if file in matching(glob, files))]


def prefix(file: str, files: Sequence[str]) -> str:
    """The shortest ``FILES:`` for one input, for a message; nothing if it is the only one."""
    if len(files) == 1:
        return ""
    short = _tail(file, 1)
    return f"{short if matching(short, tuple(files)) == {file} else file}:"
