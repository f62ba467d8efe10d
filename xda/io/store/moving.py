"""Recognising paths again after an experiment has moved, with its store or without."""

import filecmp
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

_END = r"(?![\w.-])"  # of a folder's name


def whereabouts(root: Path) -> dict[str, str]:
    """What a store notes beside its settings, whose paths are absolute."""
    try:
        return {"location": str(root), "directory": os.getcwd()}
    except FileNotFoundError:
        return {"location": str(root)}


def is_moved(before: str, now: str, run: Mapping[str, Any], root: Path) -> bool:
    """Whether two texts differ only in where the same files are."""
    if "location" not in run:
        return _differ_in_a_parent(before, now, root)
    if any(re.sub(re.escape(a) + _END, b.replace("\\", r"\\"), before) == now
           for a, b in _moves(run, root)):  # fmt: skip
        return True
    are_files = all(os.path.isabs(each) and os.path.isfile(each) for each in (before, now))
    return are_files and filecmp.cmp(before, now, shallow=False)


def found_again(path: str, run: Mapping[str, Any], root: Path) -> str:
    """Where a file outside the store is now, if it has moved with it."""
    if run.get("location") == str(root) or os.path.exists(path):
        return path
    if "location" in run:
        options = [b + path[len(a) :] for a, b in _moves(run, root) if path.startswith(a + os.sep)]
    else:  # only a scratch folder's name tells that a file is the same
        parts, own = Path(path).parts, f"xda-{run['identity'][:12]}"
        starts = range(1, parts.index(own) + 1) if own in parts else ()
        options = [str(parent.joinpath(*parts[at:])) for parent in root.parents for at in starts]
    return next(filter(os.path.exists, options), path)


def _moves(run: Mapping[str, Any], root: Path) -> Iterator[tuple[str, str]]:
    """Folders as they were and as they are."""
    now = whereabouts(root)
    for key in now:
        old, new = Path(run.get(key, now[key])), Path(now[key])
        for a, b in zip((old, *old.parents[:-1]), (new, *new.parents[:-1]), strict=False):
            # To work in another folder, beside the first, is no move.
            if a != b and (key == "location" or not a.exists()):
                yield str(a), str(b)


def _differ_in_a_parent(before: str, now: str, root: Path) -> bool:
    """For a store that does not say where it was: only in a folder that now holds the store."""
    for parent in root.parents[:-1]:
        first, *rest = map(re.escape, re.split(re.escape(str(parent)) + _END, now))
        match = rest and re.fullmatch(first + "(/.*)" + r"(?:\1)".join(rest), before)
        if match:
            return not Path(match[1]).is_relative_to(parent)
    return False
