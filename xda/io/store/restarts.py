"""The restart files that checkpoints name. A store holds its own, so that it can be copied."""

import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from xda.io.restarts.patching import copy_all
from xda.io.store.manifest import FILES, Manifest, top
from xda.io.store.reader import read_variable

# A forecast's folder, in a store or in a scratch folder; then what one attempt at a member wrote.
_OUTPUT = re.compile(
    rf"(?P<base>.*/(?:{FILES}/work|xda-\w{{12}}))/(?P<output>cycle-\d+-\d+/[^/]+/[^/]+/[^/]+)(/.*)?"
)


def naming_restarts(manifest: Manifest, checkpoint: str) -> list[str]:
    """The arrays of a checkpoint that hold paths."""
    paths = (path for path in manifest.nodes if path.endswith("source_file"))
    return [p for p in paths if top(p) == checkpoint and manifest.array(p).dtype.kind in "UO"]


def restarts_of(manifest: Manifest, checkpoint: str) -> list[str]:
    arrays = (read_variable(manifest, path) for path in naming_restarts(manifest, checkpoint))
    return [str(name) for array in arrays for name in array.values.ravel()]


def forecast_folder(restart: str) -> Path | None:
    """The folder that holds a run's forecasts, if the restart is the output of one."""
    match = _OUTPUT.fullmatch(restart)
    return Path(match["base"]) if match else None


def take_in(restarts: Iterable[str], root: Path, link: bool) -> dict[str, str]:
    """Copy forecasts' restarts into a store, or `link` them if possible. Returns the names."""
    work, names, copies = root / FILES / "work", {}, {}
    for restart in restarts:
        if match := _OUTPUT.fullmatch(restart):
            copies[Path(match["base"], match["output"])] = work / match["output"]
            names[restart] = f"{work}{restart[match.end('base') :]}"
    for source, copy in list(copies.items()):
        remove(copy)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if link and not source.is_symlink():
            try:
                os.link(source, copy)
            except OSError:  # a folder, or another file system
                continue
            del copies[source]
    copy_all(copies)
    return names


def size_of(restart: Path) -> int:
    """The bytes in a file or a folder."""
    files = restart.rglob("*") if restart.is_dir() else [restart]
    return sum(file.stat().st_size for file in files if file.is_file())


def remove(path: Path) -> None:
    """Remove a file, a folder or a link, but never what a link leads to."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
