"""Rerun every comparison with a published result, and write a page of them."""

import argparse
import sys
from pathlib import Path

from validation import fixed_target, hera, neutrino, pages, separations, shared_values, spin, world

ROOT = Path(__file__).resolve().parents[1]
CHECKS = (
    *hera.CHECKS,
    *shared_values.CHECKS,
    *fixed_target.CHECKS,
    *spin.CHECKS,
    *neutrino.CHECKS,
    *separations.CHECKS,
    *world.CHECKS,
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the checks whose title has one of these")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data")
    parser.add_argument("--out", type=Path, default=Path("results/validation.html"))
    parser.add_argument("--docs", action="store_true", help="also update docs/validation.md")
    given = parser.parse_args()
    if not (given.data / "published").is_dir():
        parser.error(f"{given.data} does not hold the published data. Give its folder as --data.")
    chosen = [c for c in CHECKS if any(word in c.title for word in given.words or [""])]
    if not chosen or (given.docs and given.words):
        parser.error("Give words of a title in docs/validation.md, or --docs with none.")

    tables = {}
    for check in chosen:
        print(check.title, file=sys.stderr)
        tables[check] = check.run(given.data)
    print(pages.markdown(tables))
    given.out.parent.mkdir(parents=True, exist_ok=True)
    given.out.write_text(pages.html(tables), encoding="utf-8")
    print(f"\nThe figures are in {given.out}", file=sys.stderr)
    if given.docs:
        pages.update_manual(ROOT / "docs/validation.md", tables)


if __name__ == "__main__":
    main()
