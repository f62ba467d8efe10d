"""A model that is a program: one process for each member, with states exchanged as files."""

import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.errors import ModelError, SettingsError, warn
from xda.grid.components import SOLE, Components, naming_component, require_same_members, split
from xda.grid.labels import member_dimension
from xda.io.cluster import again_if_torn
from xda.io.ensembles.opening import open_ensemble
from xda.io.ensembles.tiles import TILE, by_tile, each_tile, rejoin_tiles
from xda.io.files import Paths, expand_paths
from xda.io.writing import naming_failures
from xda.models.external import inputs
from xda.models.external.dispatch import run_members
from xda.models.external.launch import Program, Template, locate
from xda.models.external.layout import Part, find_parts, is_tiled, own_copies, qualified
from xda.models.external.member import Failure, MemberJob
from xda.models.external.outputs import Expected, Output, convert, join_outputs
from xda.models.external.templates import BUILT_IN, mentions, plain, window_values
from xda.models.increments import increments_of
from xda.models.workspace import Workspace
from xda.settings import OPERATIONAL, Settings

# Once members have been dropped, this coordinate says which of `parameters` are whose.
POSITION = "initial_position"
_INCREMENT = "increment.nc"


@dataclass(frozen=True)
class ExternalModel(Settings):
    """A program that reads a state from a file, advances it, and writes it to another.

    Each member runs in a fresh directory, without a shell. Commands, templates, links and the
    environment may hold the placeholders {input}, {output}, {member}, {start}, {end}, {seconds}
    and {workdir}, the names of `parameters`, and the state's variables that lie along members
    only. They take format specifications, as in {member:03d} and {start:%Y%m%d}.

    For a DataTree, `input`, `output`, `history` and `increment` hold a NetCDF group for each
    component. Names without a suffix are folders, with a file such as `ocean.nc` for each. For a
    state along `tile`, names such as `core.tile*.nc` stand for a file for each tile.

    Args:
        command: The program and its arguments.
        input: The name of the file that the model reads: NetCDF, or Zarr if it ends in `.zarr`.
        output: The name of the file that it writes. It may be the same as `input`.
        history: The name of a second file that it writes, with variables at several times.
        templates: Text files to fill in, by their names in the member's directory.
        links: Files and folders to link there: a list, or a mapping from their names there.
        environment: Variables to add to the environment.
        parameters: Further placeholders, each a list with one value for each member.
        read: `read(path)` gives the Dataset in an output file of another format.
        write: `write(state, path)` puts one member in the copy of its restart that is at `path`.
        check_advance: Refuse output that is for the wrong time, or is merely the input.
        on_failure: With "drop", carry on without a member whose every attempt has failed.
        timeout: Seconds after which an attempt is ended.
        retries: Further attempts for a member that fails.
        launcher: Arguments to put before the command, such as `["srun", "--exact", "-n", "16"]`.
        concurrency: The most members to run at once. By default, one per core or worker thread.
        scratch: Where members run. By default in the run's store, or else a temporary folder.
        logs: Where their output is kept. By default in the same place.
        directory: What relative paths such as `./ocean` start from. By default, the current one.
        increment: The name of a file with the member's increment, which the model adds as forcing
            for `IAU`. It is "increment.nc" if {increment} is used. Other forecasts get zeros.
        output_wait: Seconds to wait for output that is missing or cut short when the program has
            ended, as a shared disk may show it late.
    """

    command: Sequence[str]
    input: str = "input.nc"
    output: str = "output.nc"
    history: str | None = None
    templates: Mapping[str, Path] = field(default_factory=dict)
    links: Mapping[str, Path] | Sequence[Path] = ()
    environment: Mapping[str, str | int | float] = field(default_factory=dict)
    parameters: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    read: Callable[[Path], xr.Dataset | xr.DataTree] | None = None
    write: Callable[[Any, Path], Any] | None = None
    # These decide whether a run stops, so one that has stopped may resume with others.
    check_advance: bool = field(default=True, metadata=OPERATIONAL)
    on_failure: Literal["raise", "drop"] = field(default="raise", metadata=OPERATIONAL)
    timeout: float | None = field(default=None, metadata=OPERATIONAL)
    retries: int = field(default=0, metadata=OPERATIONAL)
    launcher: Sequence[str] = field(default=(), metadata=OPERATIONAL)
    concurrency: int | None = field(default=None, metadata=OPERATIONAL)
    scratch: Path | None = field(default=None, metadata=OPERATIONAL)
    logs: Path | None = field(default=None, metadata=OPERATIONAL)
    directory: Path | None = field(default=None, metadata=OPERATIONAL)
    increment: str | None = None
    output_wait: float = field(default=5.0, metadata=OPERATIONAL)

    def __post_init__(self) -> None:
        if os.name != "posix":
            raise SettingsError("ExternalModel needs Linux or macOS. On Windows, use WSL.")
        for name in ("command", "launcher"):
            words = getattr(self, name)
            if not _is_list(words) or not all(isinstance(w, str | os.PathLike) for w in words):
                raise self._refuse(name, 'a list of strings, such as ["./ocean", "{input}"]')
            self._set(name, tuple(map(os.fspath, words)))
        if not self.command:
            raise self._refuse("command", "a list that starts with a program")
        for name in ("templates", "environment", "parameters"):
            if not isinstance(getattr(self, name), Mapping):
                raise self._refuse(name, "a mapping by name")
        for name in ("read", "write"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise self._refuse(name, "a function")
        if self.timeout is not None:
            self._check_number("timeout", above=True)
        self._check_integer("retries", 0)
        self._check_number("output_wait")
        self._check_integer("concurrency", optional=True)
        self._check_choice("on_failure", "raise", "drop")
        self._set("directory", Path(self.directory or "").expanduser().absolute())
        self._settle_files()
        self._check_tiles()
        self._settle_parameters()

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _settle_files(self) -> None:
        if not (isinstance(self.links, Mapping) or _is_list(self.links)):
            raise self._refuse("links", "a list of paths, or a mapping from names to paths")
        links: Any = self.links
        pairs = list(links.items() if isinstance(links, Mapping) else map(_named, links))
        exchanged = {self.input, self.output}
        names = [*exchanged, *self.templates, *(name for name, _ in pairs)]
        paths: list[Path] = []
        names += [name for name in (self.history, self.increment) if name is not None]
        for name in names:
            path = Path(name) if isinstance(name, str) else Path()
            if path.is_absolute() or ".." in path.parts or not path.parts:
                raise SettingsError(
                    f"ExternalModel: {name!r} must be a name within the member's directory."
                )
            # A file inside a linked folder would be written to the original, by every member.
            for other in paths:
                if path.is_relative_to(other) or other.is_relative_to(path):
                    raise SettingsError(
                        f"ExternalModel: {str(other)!r} and {name!r} would take the same place in "
                        "the member's directory. Give each file and link a name of its own."
                    )
            paths.append(path)
        if pairs:
            self._set("links", {name: self.locate(path) for name, path in pairs})
        self._set("templates", {name: self.locate(path) for name, path in self.templates.items()})
        for name in ("scratch", "logs"):
            if getattr(self, name) is not None:
                self._set(name, self.locate(getattr(self, name)))

    def _check_tiles(self) -> None:
        tiled = {is_tiled(name) for name in (self.input, self.output, self.history) if name}
        if len(tiled) > 1:
            raise SettingsError(
                "ExternalModel: `input`, `output` and any `history` must all have a file for each "
                "tile, as in 'core.tile*.nc', or none of them."
            )
        if True in tiled and (self.read or self.write or self.increment):
            raise SettingsError(
                "ExternalModel: with a file for each tile there are no hooks and no increment. "
                "Name a single file, and let the command divide and join the tiles."
            )

    def _settle_parameters(self) -> None:
        settled = {}
        for name, values in self.parameters.items():
            if name in (*BUILT_IN, "history", "increment") or not str(name).isidentifier():
                raise SettingsError(f"ExternalModel: a parameter cannot be named {name!r}.")
            if not (_is_list(values) or np.ndim(values) == 1):
                raise SettingsError(
                    f"ExternalModel: the parameter {name!r} must be a list with a value for each "
                    f"member, not {values!r}."
                )
            each = values if _is_list(values) else np.asarray(values)
            settled[name] = [str(self.locate(v)) if isinstance(v, Path) else plain(v) for v in each]
        self._set("parameters", settled)

    def locate(self, path: str | os.PathLike[str]) -> Path:
        """A path that is relative to `directory`, as an absolute one."""
        return locate(path, self.directory)

    def link_targets(self) -> dict[str, str]:
        """Each link's target, relative where possible, since a placeholder may be a whole path."""
        home, links = self.locate(""), self.links if isinstance(self.links, Mapping) else {}
        return {
            name: str(path.relative_to(home) if path.is_relative_to(home) else path)
            for name, path in links.items()
        }

    def open(self, paths: Paths, **options: Any) -> xr.Dataset:
        """Open restarts through the `read` hook: one as a state, or several as an ensemble.

        Args:
            paths: A path, a pattern or a list.
            **options: Those of `open_ensemble`, such as `chunks` and `variables`.
        """
        sources = files = expand_paths(paths)
        if self.read is None and by_tile(files):
            return open_ensemble(files, **options)
        if self.read is not None:
            folder = Workspace().folder(self.scratch)
            files = [folder / f"{row}-{path.name}.nc" for row, path in enumerate(sources)]
            with inputs.EXCHANGE_LOCK:
                for source, file in zip(sources, files, strict=True):
                    convert(self.read, source, {SOLE: Part(file)})
        if len(files) > 1:
            names = np.array([str(path) for path in sources], object)
            return open_ensemble(files, **options).assign_coords(source_file=("member", names))
        if member_dimension(state := Part(files[0]).open()) is not None:
            return open_ensemble(files, **options)
        if options:
            raise SettingsError(f"{', '.join(options)}: only for an ensemble, not for one state.")
        return state.compute().assign_coords(source_file=np.array(str(sources[0]), object))

    def forecast(self, state: Any, start: Any, end: Any) -> Any:
        """Run every member from `start` to `end`, and open their output lazily.

        Raises:
            ModelError: If a member fails every attempt. It names the command and the log.
        """
        return self._forecast(state, None, start, end)

    @property
    def forced(self) -> Callable[[Any, Any, Any, Any], Any] | None:
        """`forced(state, increment, start, end)`, or None if the program takes no increment."""
        texts = [*self.launcher, *self.command, *map(str, self.environment.values())]
        texts += self.link_targets().values()
        texts += [Template.read(path).text for path in self.templates.values()]
        if self.increment is None and not any(mentions(text, "increment") for text in texts):
            return None
        if self.increment is None:
            replace(self, increment=_INCREMENT)  # refuses a name that is taken
        return self._forecast

    def _forecast(self, state: Any, increment: Any, start: Any, end: Any) -> Any:
        given, form = split(state)
        require_same_members(given, "One program for a tree")
        ensembles = {name: inputs.as_ensemble(part, name) for name, part in given.items()}
        parts = self._parts(ensembles)
        expected = {name: Expected.of(part, start, end) for name, part in parts.items()}
        workspace = Workspace.current() or Workspace()
        with naming_failures(self.scratch or workspace.logs.parent):
            folder = workspace.folder(self.scratch)
        logs = (self.logs or workspace.logs) / folder.name

        def attempt() -> dict[int, Output]:
            with naming_failures(folder):
                # A name of its own, since the workers of a killed run may still be writing theirs.
                staging = Path(tempfile.mkdtemp(prefix="inputs-", dir=folder))
            try:
                jobs = self._jobs(ensembles, expected, start, end, staging, logs)
                self._write_inputs(parts, [job.staged for job in jobs])
                if paths := [job.staged.increment for job in jobs if job.staged.increment]:
                    inputs.write_increments(given, increments_of(increment, given), paths)
                return self._run(jobs, workspace)
            finally:
                shutil.rmtree(staging, ignore_errors=True)

        by_row, forecasts = again_if_torn(attempt), {}
        for name, ensemble in ensembles.items():
            survivors = self._survivors(ensemble, list(by_row))
            pieces = []
            for key, part in self._parts({name: survivors}).items():
                with naming_component(key):
                    pieces.append(join_outputs(part, expected[key], key, list(by_row.values())))
            joined = rejoin_tiles(survivors, pieces) if is_tiled(self.input) else pieces[0]
            forecasts[name] = inputs.with_members_of(given[name], joined)
        return form.join(forecasts)

    def _parts(self, ensembles: Components) -> Components:
        """What the program's files hold apart: the components, or the tiles of a single state."""
        if not is_tiled(self.input):
            return ensembles
        if SOLE not in ensembles or TILE not in ensembles[SOLE].indexes:
            raise SettingsError(
                f"ExternalModel: {self.input!r} needs a Dataset along a {TILE!r} coordinate, as "
                "open_ensemble gives for files of tiles."
            )
        return {f"tile{number}": part for number, part in each_tile(ensembles[SOLE]).items()}

    def _jobs(
        self,
        ensembles: Components,
        expected: dict[str, Expected],
        start: Any,
        end: Any,
        staging: Path,
        logs: Path,
    ) -> list[MemberJob]:
        program, jobs = self._program(is_tree=SOLE not in ensembles), []
        # Every component's restarts must exist, but only a single state's input is a copy of one.
        found = [inputs.sources_of(part) for part in self._parts(ensembles).values()]
        sources = found[0] if SOLE in ensembles else None
        for row, values in enumerate(self._values(ensembles)):
            label, source = values["member"], sources[row] if sources else None
            name = f"member-{label:03}" if isinstance(label, int) else f"position-{row:03}"
            job = MemberJob(
                program=program,
                values=values | window_values(start, end),
                start=start,
                end=end,
                expected=expected,
                staged=self._staged(program, staging / name, expected, source),
                folder=staging.parent / name,
                logs=logs,
                read=self.read,
                check_advance=self.check_advance,
                timeout=self.timeout,
                retries=self.retries,
                output_wait=self.output_wait,
            )
            job.check_setup()
            jobs.append(job)
        return jobs

    def _program(self, is_tree: bool) -> Program:
        files = {"input": self.input, "output": self.output}
        if self.history is not None:
            files["history"] = self.history
        if self.forced is not None:
            in_folders = is_tree and self.write is None and not Path(self.input).suffix
            files["increment"] = self.increment or ("increment" if in_folders else _INCREMENT)
            replace(self, increment=files["increment"])  # refuses a name that is taken
        hooks = {"input": self.write, "output": self.read}
        for key, name in files.items():
            if is_tree and name.lower().endswith(".zarr") and hooks.get(key) is None:
                raise SettingsError(f"For a tree, `{key}` is a NetCDF file or a folder, not Zarr.")
        return Program(
            launcher=self.launcher,
            command=self.command,
            environment=self.environment,
            files=files,
            templates={name: Template.read(path) for name, path in self.templates.items()},
            links=self.link_targets(),
            directory=self.locate(""),
        )

    def _values(self, ensembles: Components) -> list[dict[str, Any]]:
        """Each member's own placeholders."""
        columns = {}
        for component, ensemble in ensembles.items():
            for name, variable in ensemble.variables.items():
                key = str(name) if name in ("member", POSITION) else qualified(component, name)
                if variable.dims == ("member",) and (key == "member" or key not in BUILT_IN):
                    columns[key] = variable.values
        count, positions = len(columns["member"]), columns.pop(POSITION, None)
        for name, values in self.parameters.items():
            if name in columns:
                raise SettingsError(f"{name!r} is both in the state and in parameters. Keep one.")
            fits = len(values) == count if positions is None else len(values) > positions.max()
            if not fits:
                raise SettingsError(
                    f"The parameter {name!r} has {len(values)} values, for {count} members."
                )
            rows = range(count) if positions is None else positions
            columns[name] = np.fromiter((values[row] for row in rows), object)
        return [{name: plain(each[row]) for name, each in columns.items()} for row in range(count)]

    def _staged(
        self, program: Program, folder: Path, components: Collection[str], source: Path | None
    ) -> inputs.Staged:
        """Places for one member's files. Their names' suffixes decide their formats."""
        folder.mkdir()
        path, increment = folder / Path(self.input).name, None
        if "increment" in program.files:
            suffix = Path(program.files["increment"]).suffix
            increment = folder.with_name(f"{folder.name}_increment{suffix}")
        is_plain = is_tiled(path) or (SOLE in components and self.write is None)
        reference = find_parts(path, components) if is_plain else own_copies(folder, components)
        return inputs.Staged(path, reference, increment, source)

    def _write_inputs(self, ensembles: Components, staged: list[inputs.Staged]) -> None:
        ensembles = {n: part.drop_vars(POSITION, errors="ignore") for n, part in ensembles.items()}
        paths, diagnostics = [files.input for files in staged], self.history is not None
        sources = [files.source for files in staged if files.source]
        if is_tiled(self.input):
            inputs.write_tiles(ensembles, paths, diagnostics)
        elif self.write is not None or SOLE not in ensembles:
            inputs.write_by_member(ensembles, staged, self.write, diagnostics)
        elif sources and self.read is None and inputs.can_patch(sources[0], paths[0]):
            inputs.write_patched(ensembles[SOLE], sources, paths, diagnostics)
        else:
            inputs.write_whole(ensembles, paths)

    def _run(self, jobs: list[MemberJob], workspace: Workspace) -> dict[int, Output]:
        """The output of each member that has any, by its position."""
        outputs, failures = {}, []
        with closing(run_members(jobs, self.concurrency)) as ended:
            for row, result in ended:
                if not isinstance(result, Failure):
                    outputs[row] = result
                    workspace.finished(jobs[row].values["member"], jobs[row].mark, result.account)
                    continue
                workspace.preserve()
                if self.on_failure == "raise":
                    raise ModelError(result.message)
                failures.append(result.message)
                if len(jobs) - len(failures) < min(len(jobs), 2):
                    raise ModelError(f"Too few members are left to drop another. {result.message}")
        for failure in failures:
            warn(f"A member is dropped from the ensemble. {failure}")
        return dict(sorted(outputs.items()))

    def _survivors(self, ensemble: xr.Dataset, rows: list[int]) -> xr.Dataset:
        count = ensemble.sizes["member"]
        if len(rows) == count:
            return ensemble
        if self.parameters and POSITION not in ensemble.coords:
            ensemble = ensemble.assign_coords({POSITION: ("member", np.arange(count))})
        return ensemble.isel(member=rows)


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _named(path: str | os.PathLike[str]) -> tuple[str, Any]:
    return Path(path).name, path
