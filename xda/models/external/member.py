"""One member's forecast: fresh directories, retries, and the mark that it has finished."""

import hashlib
import itertools
import json
import os
import shlex
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xda.errors import FileError, ModelError
from xda.io.cluster import require_visible
from xda.io.restarts.patching import copy_stored
from xda.io.writing import naming_failures
from xda.models.external.inputs import EXCHANGE_LOCK
from xda.models.external.outputs import Expected, check_output, convert, open_state
from xda.models.external.process import last_lines, run_command
from xda.models.external.templates import fill

if TYPE_CHECKING:
    from xda.models.external.model import ExternalModel

# As in `python model.py`: an argument that names a program, which no fresh directory holds.
_SCRIPTS = (".py", ".sh", ".jl", ".R", ".pl")


@dataclass(frozen=True)
class Launch:
    """The settings of one attempt, with their placeholders filled."""

    command: list[str]
    environment: dict[str, str]
    texts: dict[str, str]
    links: dict[str, Path]
    input: Path
    output: Path
    history: Path | None
    increment: Path | None = None


@dataclass(frozen=True)
class Result:
    """A member's restart and the files to read its fields from; or else why there are none."""

    restart: Path | None = None
    files: tuple[Path, ...] = ()
    failure: str | None = None


@dataclass(frozen=True)
class MemberJob:
    """All that a worker needs to forecast one member. It holds paths, and no field."""

    model: "ExternalModel"
    values: Mapping[str, Any]
    templates: Mapping[str, str]
    expected: Expected
    folder: Path
    logs: Path
    source: Path | None
    staged: Path  # the input, of which every attempt gets its own copy
    reference: Path  # the same state, in a format that xda reads
    increment: Path | None = None  # staged likewise, if the model takes one

    def launch(self, workdir: Path) -> Launch:
        model, values = self.model, {**self.values, "workdir": str(workdir)}
        files = {
            key: workdir / fill(name, self.values, key)
            for key in ("input", "output", "history")
            if (name := getattr(model, key)) is not None
        }
        if self.increment is not None:
            files["increment"] = workdir / fill(model.increment_name, self.values, "increment")
        values |= {key: str(path) for key, path in files.items()}
        texts = {
            fill(name, values, "templates"): fill(text, values, f"the template of {name}")
            for name, text in self.templates.items()
        }
        links = {
            fill(name, values, "links"): model.locate(fill(target, values, "links"))
            for name, target in model.link_targets().items()
        }
        own = {workdir / name for name in (*texts, *links)} | set(files.values())
        command = []
        for words in (model.launcher, model.command):
            for index, word in enumerate(words):
                word = fill(os.fspath(word), values, "the command")
                is_program = index == 0 and os.sep in word
                is_script = word.endswith(_SCRIPTS) and own.isdisjoint((workdir / word).parents)
                is_path = word.startswith(("./", "../")) or (index > 0 and is_script)
                is_ours = is_path and os.path.exists(model.locate(word))
                if (is_program or is_ours) and workdir / word not in own:
                    word = str(model.locate(word))
                command.append(word)
        environment = {k: fill(str(v), values, k) for k, v in model.environment.items()}
        paths = files["input"], files["output"], files.get("history"), files.get("increment")
        return Launch(command, environment, texts, links, *paths)

    def run(self, cancelled: Callable[[], bool]) -> Result:
        require_visible(self.staged)
        key, mark = self._key(), self.folder / "finished.json"
        try:
            finished = json.loads(mark.read_text())
            if finished["key"] == key:
                return self._checked(self.folder / finished["directory"])
        except (OSError, ValueError, ModelError, FileError):
            pass  # it has not finished, or its output did not survive a crash
        for _ in range(self.model.retries + 1):
            with naming_failures(self.folder):
                workdir = self._fresh_directory()
                launch = self.launch(workdir)
                self._furnish(workdir, launch)
            log = self.logs / f"{self.folder.name}-{workdir.name}.log"
            try:
                timeout = self.model.timeout
                with naming_failures(log):
                    run_command(
                        launch.command, workdir, launch.environment, log, timeout, cancelled
                    )
                result = self._checked(workdir)
            except (ModelError, FileError) as error:
                problem = str(error).rstrip(".")
                continue
            with naming_failures(mark):
                draft = workdir / ".xda-finished"
                draft.write_text(json.dumps({"key": key, "directory": workdir.name}))
                draft.replace(mark)
                if launch.input not in (launch.output, launch.history):
                    _discard(launch.input, keep=launch.output)
                if launch.increment is not None:
                    _discard(launch.increment, keep=launch.output)
            return result
        attempts = f" {self.model.retries + 1} times" if self.model.retries else ""
        lines = [
            f"Member {self.values['member']} failed{attempts} in the forecast from "
            f"{self.expected.start} to {self.expected.end}: {problem}.",
            f"Command: {shlex.join(launch.command)}",
            f"Directory: {workdir}",
            f"Log: {log}",
            *(f"  | {line}" for line in last_lines(log)),
        ]
        return Result(failure="\n".join(lines))

    def _key(self) -> str:
        """What a finished forecast must have been made from, to be used again."""
        launch = self.launch(self.folder)
        command = launch.command[len(self.model.launcher) :]
        window = str(self.expected.start), str(self.expected.end)
        recipe = (command, launch.environment, launch.texts, launch.links, self.source, window)
        digest = hashlib.sha256(ascii(recipe).encode())
        with EXCHANGE_LOCK:
            for given in map(open_state, filter(None, (self.reference, self.increment))):
                for name in sorted(self.expected.sizes.keys() & given.variables.keys(), key=str):
                    if given.variables[name].dtype.kind in "fiub":
                        digest.update(given.variables[name].values.tobytes())
        return digest.hexdigest()

    def _fresh_directory(self) -> Path:
        """One that no process has had, so that an orphan of an earlier run cannot write in it."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):
            try:
                (workdir := self.folder / f"try-{number}").mkdir()
            except FileExistsError:
                continue
            break
        return workdir

    def _furnish(self, workdir: Path, launch: Launch) -> None:
        files = launch.input, launch.output, launch.history, launch.increment
        for name in (*files, *launch.texts, *launch.links):
            if name is not None:
                (workdir / name).parent.mkdir(parents=True, exist_ok=True)
        copy_stored(self.staged, launch.input)
        if self.increment is not None and launch.increment is not None:
            copy_stored(self.increment, launch.increment)
        for (name, text), original in zip(
            launch.texts.items(), self.model.templates.values(), strict=True
        ):
            (workdir / name).write_bytes(text.encode(errors="surrogateescape"))
            if os.access(self.model.locate(original), os.X_OK):
                (workdir / name).chmod(0o755)
        for name, target in launch.links.items():
            (workdir / name).symlink_to(target)

    def _checked(self, workdir: Path) -> Result:
        launch, read = self.launch(workdir), self.model.read
        files = [path for path in (launch.output, launch.history) if path is not None]
        for path in files:
            if not path.exists():
                raise ModelError(f"it exited with code 0 but did not write {path.name}")
        with EXCHANGE_LOCK:
            if read is not None:
                files[0] = workdir / ".xda-output.nc"
                files[0].unlink(missing_ok=True)
                convert(read, launch.output, files[0])
            try:
                check = self.model.check_advance
                check_output(self.expected, self.reference, files[0], launch.history, check)
            except (ModelError, FileError):
                raise
            except Exception as error:  # each of Zarr's codecs has its own
                raise ModelError(f"its output cannot be read: {error!r}") from error
        return Result(launch.output, tuple(files))


def _discard(path: Path, keep: Path) -> None:
    if keep.resolve().is_relative_to(path.resolve()):  # the output is a link to it
        return
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
