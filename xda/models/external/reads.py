"""The files that a member's program reads, on which a finished forecast depends."""

import hashlib
import itertools
import os
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from xda.models.external.launch import SCRIPTS, Launch

_SMALL = 2**24  # bytes; a larger file is known by its size and its time of modification
_MOST = 200  # files in a folder that are known by their content, or at all if it is only mentioned
_ABSOLUTE = re.compile(r"""["'](/[^"'\n]+)["']|(?<![\w./}])(/[^\s"',;:=()<>|&]+)""")


@dataclass(frozen=True)
class Reads:
    """Signatures of files, by names that stay the same when the experiment moves."""

    certain: dict[str, str]  # the program, its scripts, and what is linked
    mentioned: dict[str, str]  # other paths in the command, the environment and the templates

    @classmethod
    def of(cls, launch: Launch, directory: Path, forecast: object) -> "Reads":
        """The members of one `forecast` share the work of going through a linked folder."""
        program = shutil.which(launch.command[0], path=launch.environment.get("PATH"))
        scripts = [w for w in launch.command[1:] if os.path.isabs(w) and w.endswith(SCRIPTS)]
        programs = [Path(path) for path in (program, *scripts) if path]
        certain = {f"/{place}": signature(path) for place, path in enumerate(programs)}
        certain |= {name: _shared(path, forecast) for name, path in launch.links.items()}
        return cls(certain, _of_mentioned(launch, directory))

    def unchanged(self, launch: Launch, directory: Path) -> dict[str, str]:
        """The mentioned files that the forecast has left as they were, and so did not write."""
        now = _of_mentioned(launch, directory)
        return {name: each for name, each in self.mentioned.items() if now.get(name) == each}

    def agree_with(self, earlier: dict[str, str]) -> bool:
        return all(self.mentioned.get(name, each) == each for name, each in earlier.items())


def portable(text: str, workdir: Path, directory: Path) -> str:
    """Text without the paths that change when a store or an experiment moves."""
    return text.replace(str(workdir), "{workdir}").replace(f"{directory}{os.sep}", "{directory}/")


def signature(path: Path, by_content: bool = False) -> str:
    """What changes when a file does, or any file in a folder."""
    digest = hashlib.sha256()
    for count, file in enumerate(_files(path)):
        limit = float("inf") if by_content else _SMALL if count < _MOST else 0
        digest.update(ascii((str(file.relative_to(path)), _of_file(file, limit))).encode())
    return digest.hexdigest()


@lru_cache(256)
def _shared(path: Path, forecast: object) -> str:
    return signature(path)


def _of_mentioned(launch: Launch, directory: Path) -> dict[str, str]:
    found, workdir = {}, launch.workdir
    for path in _mentioned(launch):
        # Not a folder that holds the run itself, such as the experiment's or /tmp.
        if not (path.is_relative_to(workdir) or workdir.is_relative_to(path)):
            for file in itertools.islice(_files(path), _MOST):
                found[portable(str(file), workdir, directory)] = _of_file(file)
    return found


def _mentioned(launch: Launch) -> list[Path]:
    texts = [*launch.command[1:], *launch.environment.values()]
    texts += [template.text for template in launch.templates.values()]
    found = [text for text in texts if os.path.isabs(text)]
    found += [quoted or bare for text in texts for quoted, bare in _ABSOLUTE.findall(text)]
    special = ("/dev/", "/proc/", "/sys/")
    return [Path(p) for p in dict.fromkeys(found) if not f"{p}/".startswith(special)]


def _files(path: Path) -> Iterator[Path]:
    if os.path.isfile(path):
        yield path
    seen = set()
    for folder, folders, names in os.walk(path, followlinks=True) if os.path.isdir(path) else ():
        if (real := os.path.realpath(folder)) in seen:  # links may form a circle
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if name != "__pycache__")
        if "zarr.json" not in names or "files" not in folders:  # or it is a run's store
            yield from filter(os.path.isfile, (Path(folder, name) for name in sorted(names)))
        else:
            folders.clear()


def _of_file(path: Path, limit: float = _SMALL) -> str:
    try:
        status = path.stat()
        if status.st_size > limit:
            return f"{status.st_size} {status.st_mtime_ns}"
        return _digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return "unreadable"


@lru_cache(4096)
def _digest(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
