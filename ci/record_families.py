"""Write the table of docs/model-families.md from the rules in xda/grid/conventions.

python ci/record_families.py
"""

from pathlib import Path

from xda.grid.conventions import conventions
from xda.grid.conventions.base import Convention

PAGE = Path(__file__).parents[1] / "docs" / "model-families.md"
START, END = "<!-- written by ci/record_families.py -->\n", "<!-- end of the table -->\n"


def signs(family: Convention) -> str:
    if callable(family.recognised_by):
        return " ".join((family.recognised_by.__doc__ or "a rule of its own").split())
    return " or ".join(f"`{sign}`" for sign in family.recognised_by)


def with_table(page: str) -> str:
    rows = [("family", "recognised by", "what is read", "real files tried")]
    rows += [
        (each.name, signs(each), each.notes, each.tried_on or "none")
        for each in sorted(conventions(), key=lambda each: each.name.lower())
    ]
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in rows]
    lines.insert(1, "|---|---|---|---|\n")
    before, after = page.partition(START)[0], page.partition(END)[2]
    return before + START + "\n" + "".join(lines) + "\n" + END + after


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
