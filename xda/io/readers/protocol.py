"""What a reader is given, and what it returns."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd
import xarray as xr

from xda.errors import FileError
from xda.io.files import open_file
from xda.io.readers.flags import Flags
from xda.io.text import looks_like_text, read_text


@dataclass
class Source:
    """One file of observations, as a reader gets it. It is opened at most once.

    Attributes:
        path: The file or store. For `data`, it is only a label for messages.
        wanted: The quantities asked for, under the file's names, or None for all. A reader may
            ignore this, since the others are dropped afterwards; see `choose`.
        data: The DataFrame or Dataset that was passed in place of a file, if any.
    """

    path: Path
    wanted: tuple[str, ...] | None
    #: The quantities that `choose` was told of, for the message on a mistyped one.
    offered: set[str] = field(default_factory=set)
    data: pd.DataFrame | xr.Dataset | None = None
    #: Whether the file is only being described, so that any column of numbers may be a quantity.
    survey: bool = False
    #: The flags that the user accepts, and what became of those that the file has.
    flags: Flags = field(default_factory=Flags)
    #: What the reader could not tell; see `remark`.
    remarks: list[str] = field(default_factory=list)

    @cached_property
    def head(self) -> bytes:
        """The first 4,096 bytes of the file, to recognise it by; none for a store."""
        if self.data is not None or self.path.is_dir():
            return b""
        try:
            with self.path.open("rb") as file:
                return file.read(4096)
        except OSError as error:
            raise FileError(f"Cannot read {self.path}: {error.strerror}.") from error

    def text(self, encoding: str | None = None) -> str:
        """The whole file, in any Unicode encoding, with plain newlines and no byte-order mark."""
        return read_text(self.path, encoding)

    @property
    def is_text(self) -> bool:
        return self.data is None and not self.path.is_dir() and looks_like_text(self.head)

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The file's variables, not yet read or decoded. Empty unless it is NetCDF or Zarr."""
        if self.data is not None:
            return self.data if isinstance(self.data, xr.Dataset) else xr.Dataset()
        if self.is_text or not (self.path.is_dir() or self.head.startswith((b"CDF", b"\x89HDF"))):
            return xr.Dataset()
        return open_file(self.path, decode_cf=False)

    def remark(self, message: str) -> None:
        """Have the user warned of something, once for all quantities and files."""
        if message not in self.remarks:
            self.remarks.append(message)

    def choose(self, available: Iterable[str]) -> list[str]:
        """Those of the file's quantities that are wanted, so that a reader can skip the rest."""
        names = list(available)
        self.offered.update(names)
        if self.wanted is None:
            return names
        return [name for name in names if match_name(name, self.wanted) is not None]


@dataclass(frozen=True)
class Reader:
    """A file format.

    `read(source, **options)` yields in-memory tables along `obs`, under the file's own names for
    quantities. Each has `quantity` and `value`, and whichever of `error`, `units`, position, time
    and other columns the file holds; scalars broadcast. Choosing and renaming quantities, errors
    given by the user, joining and validation are left to `open_observations`, which also accepts
    the keyword-only arguments of `read`.

    Readers are asked to `detect` in order of `generality`, so that a special case (Argo, 0) comes
    before the convention it resembles.
    """

    name: str
    detect: Callable[[Source], bool]
    read: Callable[..., Iterable[xr.Dataset]]
    generality: int = 0

    @property
    def options(self) -> dict[str, inspect.Parameter]:
        parameters = inspect.signature(self.read).parameters
        return {name: one for name, one in parameters.items() if one.kind is one.KEYWORD_ONLY}


def match_name(name: str, candidates: Iterable[str]) -> str | None:
    """The candidate spelt as `name`, or else the only one that differs just in letter case."""
    alike = [other for other in candidates if other.casefold() == name.casefold()]
    if name in alike:
        return name
    return alike[0] if len(alike) == 1 else None
