"""Finding the table in delimited text: its separator, header, units and rows."""

import csv
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from xda.display import from_cell
from xda.errors import ObservationError, warn
from xda.io.readers.cells import Column, flagged_lines
from xda.io.readers.rows import are_stray

_DELIMITERS = ",;\t| "
_LONGEST_PREAMBLE = 500
_NAME_AND_UNITS = re.compile(r"(.+?)\s*(?:[(\uff08](.*)[)\uff09]|\[(.*)\])")  # also full-width
_SUMMARY = re.compile(r"(?i)(grand )?totals?:?|sum:?|average:?|mean:?")


def split_table(
    path: Path, text: str, recognised: Callable[[str], bool], delimiter: str | None
) -> tuple[list[Column], str]:
    """The columns of the table and its delimiter.

    The header is the line with the most `recognised` names; what precedes it is a preamble.
    """
    lines = text.split("\n")
    start, delimiter, header = _find_header(path, lines, recognised, delimiter)
    width, numbers = len(header), []
    rows: list[tuple[str, ...]] = []
    ragged: list[int] = []
    if lines[start].startswith("#") and start + 1 < len(lines):
        # NDBC starts both its header and its row of units with '#'.
        below = lines[start + 1]
        titles = below.split(None if delimiter == " " else delimiter)
        if re.match(r"#[A-Za-z]", below) and len(titles) == width:
            lines[start + 1] = below[1:] if not any(t[:1].isdigit() for t in titles) else below
    for number, row in _records(path, lines, start + 1, delimiter, width):
        if row[:width] == header or not any(row):  # Files joined end to end repeat the header.
            continue
        if len(row) < width or any(row[width:]):
            ragged.append(len(rows))
        rows.append(tuple(row))
        numbers.append(number)
    faulty = {numbers[index] for index in ragged}
    if ragged:
        number, row_one = numbers[ragged[0]], rows[ragged[0]]
        problem = (
            f"{path}, line {number}: {lines[number - 1][:80]!r} has {len(row_one)} cells, but the "
            f"header on line {start + 1} has {width}."
        )
        are_units = ragged[0] == 0 and not any(re.match(r"-?\d\d|\d\.", one) for one in row_one)
        if are_units or not are_stray(len(ragged), len(rows)):
            raise ObservationError(f"{problem} Correct the line, or start it with '# '.")
        warn(f"{problem} {flagged_lines(sorted(faulty))}")
        _empty(rows, set(ragged), width)
    if len(rows) > 1 and _SUMMARY.fullmatch(rows[-1][0]) and rows[-1][0] != rows[-2][0]:
        warn(
            f"{path}, line {numbers[-1]}: the row {rows[-1][0]!r} was read as an observation. "
            "If it sums up the others, remove it or start it with '# '."
        )
    columns = []
    for index, title in enumerate(header):
        name, units = _name_and_units(title)
        cells = [row[index] for row in rows]
        if name or any(cells):
            columns.append(
                Column(name or f"column_{index + 1}", units, cells, numbers, path, faulty)
            )
    return columns, delimiter


def _empty(rows: list[tuple[str, ...]], ragged: set[int], width: int) -> None:
    """Cells that may be cut or shifted are dropped, but for names that their column has anyway."""
    sound = [row for index, row in enumerate(rows) if index not in ragged]
    names = [{row[place] for row in sound if row[place][:1].isalpha()} for place in range(width)]
    for index in ragged:
        padded = zip(rows[index] + ("",) * width, names, strict=False)
        rows[index] = tuple(cell if cell in known else "" for cell, known in padded)


def _name_and_units(title: str) -> tuple[str, str]:
    title = " ".join(title.split())
    match = _NAME_AND_UNITS.fullmatch(title)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (title, "")


def _find_header(
    path: Path, lines: list[str], recognised: Callable[[str], bool], delimiter: str | None
) -> tuple[int, str, list[str]]:
    best, found = (0, False), None
    for separator in delimiter or _DELIMITERS:
        for index, line in enumerate(lines[:_LONGEST_PREAMBLE]):
            # numpy.savetxt writes its header as a comment.
            bare = line.lstrip("# ")
            try:
                titles = next(
                    csv.reader([bare.rstrip()], delimiter=separator, skipinitialspace=True)
                )
            except csv.Error:
                continue
            titles = [from_cell(title.strip()) for title in titles]
            known = {name for title in titles if recognised(name := _name_and_units(title)[0])}
            score = (len(known), not line.startswith("#"))
            if known and len(titles) > 1 and score > best:
                best, found = score, (index, separator, titles)
        if best[0] > 1 and separator == "|":
            break  # Spaces are the last resort: they also split the prose of a preamble.
    if found is None:
        raise ObservationError(
            f"{path} has no header line that names columns such as lon, lat, quantity and value. "
            'Add one, or say which column is which, as in columns={"lon": "X"}.'
        )
    while not found[2][-1]:
        found[2].pop()
    return found


def _records(
    path: Path, lines: list[str], start: int, delimiter: str, width: int
) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line number and trimmed cells, without comments."""
    first = 0  # Zero between rows. A quoted cell can span lines, which are then never comments.
    doubtful: list[int] = []
    exhausted = False

    def uncommented() -> Iterator[str]:
        nonlocal first, exhausted
        for number, line in enumerate(lines[start:], start + 1):
            if not first and line.startswith("#") and not line.startswith("#N/A"):
                if line[1:2] != " " and line.count(delimiter) >= width - 1:
                    doubtful.append(number)
                continue
            first = first or number
            yield (" ".join(line.split()) if delimiter == " " else line) + "\n"
        exhausted = True

    unclosed = "a quotation mark is never closed. Close or remove it."
    try:
        for row in csv.reader(uncommented(), delimiter=delimiter, skipinitialspace=True):
            if exhausted and not "".join(lines[first:]).strip():  # cut within its last line
                row = row[:-1]
            elif exhausted:
                raise ObservationError(f"{path}, line {first}: {unclosed}")
            yield first, [from_cell(cell.rstrip("\0").strip()) for cell in row]
            first = 0
    except csv.Error as error:
        raise ObservationError(f"{path}, line {first}: {unclosed} ({error})") from error
    if doubtful:
        warn(
            f"{path}: {len(doubtful)} rows that start with '#', the first on line {doubtful[0]}, "
            "were taken as comments. If they are data, put their first cell in quotes."
        )
