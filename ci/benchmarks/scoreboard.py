"""Runs the rows of xda/experiments/families, and writes them into docs/scoreboard.md.

Each family has a marked section there, and nothing outside it is touched. Exits with 1 if a row
misses its reference figure or diverges.
"""

import argparse
import inspect
import multiprocessing
import re
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

import xda
from xda.experiments.catalogue import family, family_names
from xda.io.output import atomic_outputs

PAGE = Path(__file__).resolve().parents[2] / "docs" / "scoreboard.md"
END = "<!-- end of families -->"
ALLOWANCE, LEAST_CYCLES = 1.05, 2000
HEADER = ("row", "members", "RMSE", "spread", "reference", "result", "settings")


def verdict(scores):
    """Of one row's scores along `seed`."""
    if lost := int(scores.diverged.sum()):
        return f"**diverged** on {lost} of {scores.sizes['seed']} seeds"
    if scores.reference.isnull():
        return ""
    ratio = float(scores.rmse.mean() / scores.reference)
    return "met" if ratio <= ALLOWANCE else f"**missed** by {ratio - 1:.0%}"


def line(scores):
    errors, spread = scores.rmse.values, scores.spread.values.mean()
    has_reference = scores.reference.notnull()
    cells = (
        scores.row.item(),
        scores.members.item(),
        f"{errors.mean():.3f} ± {errors.std(ddof=1):.3f}" if scores.rmse.notnull().all() else "",
        f"{spread:.3f}" if spread > 0 else "",
        f"{scores.reference.item():.3f} {scores.source.item()}" if has_reference else "",
        verdict(scores),
        f"`{scores.settings.item()}`",
    )
    return f"| {' | '.join(map(str, cells))} |"


def section(module):
    """A family's Markdown, and whether none of its rows missed or diverged."""
    title, _, notes = inspect.getdoc(module).partition("\n")
    lines, sound = [f"## {title.rstrip('.')}"], True
    for name, experiment in {row.experiment.name: row.experiment for row in module.ROWS}.items():
        rows = [row for row in module.ROWS if row.experiment.name == name]
        scores = xda.twin_scores(experiment, rows, cycles=max(experiment.cycles, LEAST_CYCLES))
        results = [scores.sel(row=row.label) for row in rows]
        checked = [one for one, row in zip(results, rows, strict=True) if not row.may_diverge]
        sound &= all(verdict(result) in ("met", "") for result in checked)
        table = [f"| {' | '.join(HEADER)} |", "|---" * len(HEADER) + "|", *map(line, results)]
        lines += ["", f"`{name}`: {experiment.summary}.", "", *table]
        print(name, *table[2:], sep="\n", flush=True)
    return "\n".join([*lines, notes]).strip(), sound


def with_section(page, name, text):
    """The page with that family's section replaced, or added after the others."""
    opening, closing = f"<!-- family {name} -->", f"<!-- end of {name} -->"
    block = f"{opening}\n{text}\n{closing}"
    old = re.search(f"{re.escape(opening)}.*?{re.escape(closing)}", page, re.DOTALL)
    if old:
        return page[: old.start()] + block + page[old.end() :]
    before, after = page.split(END)
    return f"{before}{block}\n\n{END}{after}"


def named_section(name):
    with threadpool_limits(1):
        return name, *section(family(name))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", nargs="+", choices=family_names(), default=family_names())
    parser.add_argument("--jobs", type=int, default=1, help="how many families to run at once")
    given, all_sound = parser.parse_args(), True
    slowest_first = sorted(given.family, key=lambda name: name != "stride")
    with multiprocessing.get_context("spawn").Pool(given.jobs) as pool:
        for name, text, sound in pool.imap_unordered(named_section, slowest_first):
            all_sound &= sound
            # Read only now, so that what was edited meanwhile is kept.
            with atomic_outputs([PAGE], overwrite=True) as (draft,):
                draft.write_text(with_section(PAGE.read_text("utf-8"), name, text), "utf-8")
    return 0 if all_sound else 1


if __name__ == "__main__":
    sys.exit(main())
