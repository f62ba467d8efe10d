"""A program with placeholders, and one launch of it with those filled."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xda.errors import FileError
from xda.models.external.templates import fill

# As in `python model.py`: an argument that names a program, which no fresh directory holds.
SCRIPTS = (".py", ".sh", ".jl", ".R", ".pl")


@dataclass(frozen=True)
class Template:
    text: str
    executable: bool

    @classmethod
    def read(cls, path: Path) -> "Template":
        try:
            text = path.read_bytes().decode(errors="surrogateescape")
        except OSError as error:
            raise FileError(f"Cannot read the template {path}: {error.strerror}.") from None
        return cls(text, os.access(path, os.X_OK))


@dataclass(frozen=True)
class Launch:
    """One attempt in its own `workdir`. `files` are by placeholder: input, output and so on."""

    workdir: Path
    launcher: list[str]
    command: list[str]
    environment: dict[str, str]
    files: dict[str, Path]
    templates: dict[str, Template]
    links: dict[str, Path]

    def prepare(self) -> None:
        """Make the folders, the filled templates and the links."""
        named = [self.workdir / name for name in (*self.templates, *self.links)]
        for path in (*self.files.values(), *named):
            path.parent.mkdir(parents=True, exist_ok=True)
        for name, template in self.templates.items():
            (self.workdir / name).write_bytes(template.text.encode(errors="surrogateescape"))
            if template.executable:
                (self.workdir / name).chmod(0o755)
        for name, target in self.links.items():
            (self.workdir / name).symlink_to(target)


@dataclass(frozen=True)
class Program:
    """The texts of an `ExternalModel` that may hold placeholders."""

    launcher: Sequence[str]
    command: Sequence[str]
    environment: Mapping[str, Any]
    files: Mapping[str, str]
    templates: Mapping[str, Template]
    links: Mapping[str, str]
    directory: Path  # what relative paths start from

    def launch(self, values: Mapping[str, Any], workdir: Path) -> Launch:
        files = {key: workdir / fill(name, values, key) for key, name in self.files.items()}
        values = {**values, "workdir": str(workdir)} | {k: str(path) for k, path in files.items()}
        templates = {
            fill(name, values, "templates"): Template(
                fill(template.text, values, f"the template of {name}"), template.executable
            )
            for name, template in self.templates.items()
        }
        links = {
            fill(name, values, "links"): locate(fill(target, values, "links"), self.directory)
            for name, target in self.links.items()
        }
        own = {workdir / name for name in (*templates, *links)} | set(files.values())
        launcher, command = (
            self._located([fill(word, values, "the command") for word in words], workdir, own)
            for words in (self.launcher, self.command)
        )
        environment = {k: fill(str(v), values, k) for k, v in self.environment.items()}
        return Launch(workdir, launcher, command, environment, files, templates, links)

    def _located(self, words: list[str], workdir: Path, own: set[Path]) -> list[str]:
        """A command with absolute paths for the user's files, but not for the attempt's `own`."""
        located = []
        for index, word in enumerate(words):
            is_program = index == 0 and os.sep in word
            is_script = word.endswith(SCRIPTS) and own.isdisjoint((workdir / word).parents)
            is_path = word.startswith(("./", "../")) or (index > 0 and is_script)
            path = locate(word, self.directory)
            is_users = is_program or (is_path and os.path.exists(path))
            located.append(str(path) if is_users and workdir / word not in own else word)
        return located


def locate(path: str | os.PathLike[str], directory: Path | None) -> Path:
    return Path(directory or "", os.path.expanduser(path))
