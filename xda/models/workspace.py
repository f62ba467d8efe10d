"""Where models keep their files during a run, and for how long."""

import atexit
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

_CURRENT: ContextVar["Workspace | None"] = ContextVar("workspace", default=None)


class Workspace:
    """Hands out a folder for each forecast, and removes those that nothing refers to any more.

    A resumed run asks for the same folders in the same order, and so finds its finished work.
    Without a `root`, files are temporary and go when the process ends.
    """

    def __init__(self, root: Path | None = None, run: str | None = None) -> None:
        self._root, self._run = root, run or uuid.uuid4().hex
        self._used: set[Path] = set()
        self._to_register = root is None
        self._cycle = self._calls = 0
        self._finished: dict[object, list[tuple[Path, str]]] = {}  # by member, in this forecast

    @staticmethod
    def current() -> "Workspace | None":
        """That of the run whose cycle is being forecast, if any. It passes through wrappers."""
        return _CURRENT.get()

    @property
    def logs(self) -> Path:
        """A folder, perhaps not yet made, for logs that outlive their forecasts."""
        return self._home() / "logs"

    @contextmanager
    def cycle(self, number: int) -> Iterator[None]:
        self._cycle, self._calls = number, 0
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def folder(self, scratch: Path | None = None) -> Path:
        """The folder of the next forecast, under `scratch` if a model prefers that."""
        base = self._home() / "work" if scratch is None else scratch / f"xda-{self._run[:12]}"
        self._remove_at_exit()
        self._used.add(base)
        self._calls += 1
        folder = base / f"cycle-{self._cycle:06}-{self._calls}"
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def begin_forecast(self, again: int | None = None) -> int:
        """Returns what, given as `again`, repeats it in the same folders, with what is finished."""
        self._calls, self._finished = self._calls if again is None else again, {}
        return self._calls

    def finished(self, member: object, mark: Path, account: str) -> None:
        """Note the file that marks a member's program as finished, and how it was run."""
        self._finished.setdefault(member, []).append((mark, account))

    def reject(self, member: object) -> str:
        """Have a member, or with None all, run again when next asked for. Returns its account."""
        runs = [run for key, own in self._finished.items() if member in (key, None) for run in own]
        for mark, _ in runs:
            mark.unlink(missing_ok=True)
            self.preserve()
        return runs[-1][1] if runs else ""

    def release(self, needed: Iterable[str]) -> None:
        """Remove the forecasts' folders, except those that hold a `needed` file."""
        if not self._used:
            return
        kept = {parent for path in needed for parent in Path(path).parents}
        # A store takes in the restarts from a scratch folder.
        for base in self._used | ({self._root / "work"} if self._root else set()):
            for folder in base.glob("cycle-*"):
                if re.fullmatch(r"cycle-\d+-\d+", folder.name) and folder not in kept:
                    shutil.rmtree(folder, ignore_errors=True)
            if base.name != "work":
                with suppress(OSError):  # unless it is empty
                    base.rmdir()

    def preserve(self) -> None:
        """Keep temporary files after the process ends, as an error message points at them."""
        self._to_register = False
        atexit.unregister(self._remove)

    def _home(self) -> Path:
        if self._root is None:
            self._root = Path(tempfile.mkdtemp(prefix="xda-")).resolve()
            self._remove_at_exit()
        return self._root

    def _remove_at_exit(self) -> None:
        if self._to_register:
            self._to_register = False
            atexit.register(self._remove)

    def _remove(self) -> None:
        for folder in filter(None, (*self._used, self._root)):
            shutil.rmtree(folder, ignore_errors=True)
