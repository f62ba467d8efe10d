"""One member's forecast: fresh directories, retries, and the mark that it has finished."""

import hashlib
import itertools
import json
import os
import shlex
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xda.errors import FileError, ModelError
from xda.grid.times import time_text
from xda.io.cluster import require_visible
from xda.io.files import unshare
from xda.io.restarts.patching import copy_stored
from xda.io.writing import naming_failures
from xda.models.external.inputs import EXCHANGE_LOCK, Staged
from xda.models.external.launch import Launch, Program
from xda.models.external.layout import files_of, find_parts, own_copies, qualified
from xda.models.external.outputs import Expected, Output, Reader, check_output, convert
from xda.models.external.process import last_lines, run_command
from xda.models.external.reads import Reads, portable, signature


@dataclass(frozen=True)
class Failure:
    """Why a member has no output, with the command and the end of its log."""

    message: str


@dataclass(frozen=True)
class MemberJob:
    """All that a worker needs to forecast one member. It holds paths, and no field."""

    program: Program
    values: Mapping[str, Any]  # of the placeholders
    start: Any
    end: Any
    expected: Mapping[str, Expected]  # by component
    staged: Staged
    folder: Path
    logs: Path
    read: Reader | None
    check_advance: bool
    timeout: float | None
    retries: int
    output_wait: float

    @property
    def mark(self) -> Path:
        """The file that says that the forecast has finished, and need not be repeated."""
        return self.folder / "finished.json"

    def check_setup(self) -> None:
        """Find a misspelt placeholder or a missing file before anything runs."""
        for target in self.program.launch(self.values, self.folder).links.values():
            if not target.exists():
                label = self.values["member"]
                raise FileError(f"{target}, linked for member {label}, does not exist.")

    def run(self, cancelled: Callable[[], bool]) -> Output | Failure:
        require_visible(files_of(self.staged.input, self.expected)[0])
        planned, home = self.program.launch(self.values, self.folder), self.program.directory
        reads = Reads.of(planned, home, forecast=self.staged.input.parent.parent)
        key, mark = self._key(planned, reads), self.mark
        # It may not have finished, or its output may not have survived a crash.
        with suppress(OSError, ValueError, ModelError, FileError):
            finished = json.loads(mark.read_text())
            if finished["key"] == key and reads.agree_with(finished["read"]):
                workdir = self.folder / finished["directory"]
                return self._checked(self.program.launch(self.values, workdir))
        for _ in range(self.retries + 1):
            launch = self._prepare()
            workdir, log = launch.workdir, self._log(launch)
            try:
                with naming_failures(log):
                    unshare(log)
                    run_command(
                        launch.command,
                        workdir,
                        launch.environment,
                        log,
                        self.timeout,
                        cancelled,
                        launch.launcher,
                    )
                output = self._awaited(launch, cancelled)
            except (ModelError, FileError) as error:
                problem = str(error).rstrip(".")
                continue
            with naming_failures(mark):
                draft = workdir / ".xda-finished"
                read = reads.unchanged(planned, home)
                draft.write_text(json.dumps({"key": key, "directory": workdir.name, "read": read}))
                draft.replace(mark)
                for name in launch.files.keys() & {"input", "increment"}:
                    for path, restart in self._pairs(launch.files[name], output.restart):
                        _discard(path, keep=restart)
            return output
        attempts = f" {self.retries + 1} times" if self.retries else ""
        return Failure(
            f"Member {self.values['member']} failed{attempts} in the forecast from "
            f"{self.start} to {self.end}: {problem}.{self._account(launch)}"
            + "".join(f"\n  | {line}" for line in last_lines(log))
        )

    def _log(self, launch: Launch) -> Path:
        return self.logs / f"{self.folder.name}-{launch.workdir.name}.log"

    def _account(self, launch: Launch) -> str:
        command = shlex.join([*launch.launcher, *launch.command])
        return f"\nCommand: {command}\nDirectory: {launch.workdir}\nLog: {self._log(launch)}"

    def _key(self, launch: Launch, reads: Reads) -> str:
        """What a finished forecast must have been made from, to be used again."""
        staged = self.staged
        texts = [*launch.command, *itertools.chain(*launch.environment.items())]
        for name, template in launch.templates.items():
            texts += [name, template.text]
        texts = [portable(text, self.folder, self.program.directory) for text in texts]
        source = staged.source and signature(staged.source)
        # Any other input holds whatever a hook, or a tree's restarts, put there.
        is_plain = files_of(staged.input, self.expected)[0] in (
            p.path for p in staged.reference.values()
        )
        written = "" if is_plain else signature(staged.input, by_content=True)
        window = time_text(self.start), time_text(self.end)
        digest = hashlib.sha256(ascii((texts, reads.certain, source, written, window)).encode())
        with EXCHANGE_LOCK:
            increment = find_parts(staged.increment, self.expected) if staged.increment else {}
            for parts in (staged.reference, increment):
                numeric = {
                    qualified(component, name): variable
                    for component, part in parts.items()
                    for name, variable in part.open().variables.items()
                    if variable.dtype.kind in "fiub"
                }
                for name in sorted(numeric):
                    digest.update(numeric[name].values.tobytes())
        return digest.hexdigest()

    def _prepare(self) -> Launch:
        with naming_failures(self.folder):
            launch = self.program.launch(self.values, self._fresh_directory())
            launch.prepare()
            for staged, own in self._pairs(self.staged.input, launch.files["input"]):
                copy_stored(staged, own)
            if self.staged.increment is not None:
                copy_stored(self.staged.increment, launch.files["increment"])
        return launch

    def _pairs(self, first: Path, second: Path) -> Iterator[tuple[Path, Path]]:
        return zip(files_of(first, self.expected), files_of(second, self.expected), strict=True)

    def _fresh_directory(self) -> Path:
        """One that no process has had, so that an orphan of an earlier run cannot write in it."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):
            with suppress(FileExistsError):
                (workdir := self.folder / f"try-{number}").mkdir()
                break
        return workdir

    def _awaited(self, launch: Launch, cancelled: Callable[[], bool]) -> Output:
        """The output, which on a shared disk may appear, or become whole, some time after."""
        deadline, pause = time.monotonic() + self.output_wait, 0.05
        while True:
            try:
                return self._checked(launch)
            except FileError:
                if time.monotonic() + pause > deadline or cancelled():
                    raise
            time.sleep(pause)
            pause = min(2 * pause, 0.5)
            for name in launch.files.keys() & {"output", "history"}:
                with suppress(OSError):  # NFS forgets that a name was missing once it is listed
                    os.listdir(launch.files[name].parent)

    def _checked(self, launch: Launch) -> Output:
        restart, history = launch.files["output"], launch.files.get("history")
        for name in filter(None, (restart, history)):
            for path in files_of(name, self.expected):
                if not path.exists():
                    raise FileError(f"it exited with code 0 but did not write {path.name}")
        with EXCHANGE_LOCK:
            if self.read is None:
                final = find_parts(restart, self.expected)
            else:
                final = own_copies(launch.workdir / ".xda-output", self.expected)
                convert(self.read, restart, final)
            inside = find_parts(history, self.expected) if history else {}
            output = Output(restart, final, inside, self._account(launch))
            if history and not output.history:
                raise ModelError(f"its history has none of {', '.join(self.expected)}")
            try:
                check_output(self.expected, self.staged.reference, output, self.check_advance)
            except (ModelError, FileError):
                raise
            except Exception as error:  # each of Zarr's codecs has its own
                raise ModelError(f"its output cannot be read: {error!r}") from error
        return output


def _discard(path: Path, keep: Path) -> None:
    if keep.resolve().is_relative_to(path.resolve()):  # the output is it, or a link to it
        return
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
