"""The store's metadata. All of it is in the root's zarr.json, and replacing that is the commit."""

import json
import re
import uuid
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import xarray as xr

import xda
from xda.errors import StoreError
from xda.io.store.arrays import StoredArray, replace_file, sync_folder
from xda.io.store.values import Kind, plain, typed
from xda.io.writing import CF_LINKS

FORMAT_VERSION = 2
METADATA = "zarr.json"
COMMIT = "commit.json"  # in a checkpoint's folder: the manifest as it was after that cycle
FILES = "files"
LOCK = "driver.lock"
STORE_PREFIX = "{store}"  # stands for the store's own path in a `source_file`

Node = dict[str, Any]  # the content of a zarr.json

# Encoding entries that are about one particular file, or are objects of the library that read it.
_NOT_KEPT = ("source", "compressor", "compressors", "filters", "serializer")


@dataclass
class Manifest:
    """A run's state, and the Zarr metadata of each group and array by its path.

    Nodes are replaced, never changed, so a shallow copy is a draft of the next commit.
    """

    root: Path
    run: dict[str, Any]
    nodes: dict[str, Node] = field(default_factory=dict)
    added: dict[str, Node] = field(default_factory=dict)  # groups that others have put there
    is_listed: bool = True  # False if another program has rewritten the root's zarr.json

    @classmethod
    def new(cls, root: Path, settings: dict[str, Any]) -> "Manifest":
        run: dict[str, Any] = {"identity": uuid.uuid4().hex, "settings": settings, **stamp()}
        run |= {"cycles": 0, "groups": [], "checkpoint": "", "carried": [], "notes": {}}
        return cls(root, run | {"checkpoints": []})

    @classmethod
    def read(cls, root: Path, whole: bool = True) -> "Manifest":
        """That of any format, as one of the present. Unless `whole`, it has no nodes."""
        if not root.exists():
            raise StoreError(f"{root} does not exist. Check the path.")
        try:
            document = json.loads((root / METADATA).read_bytes())
            is_ours = "xda_format_version" in document["attributes"]
            attributes = document["attributes"] if is_ours else _latest_attributes(root)
            version = attributes["xda_format_version"]
            if version > FORMAT_VERSION:
                raise StoreError(
                    f"{root} has format version {version}, and this xda reads versions up to "
                    f"{FORMAT_VERSION}. Upgrade xda."
                )
            run = json.loads(attributes["_xda"])
            only = [{"name": run["checkpoint"], "cycles": run["cycles"]}] if run["cycles"] else []
            manifest = cls(root, {"checkpoints": only} | run, is_listed=is_ours)
            listed = (document.get("consolidated_metadata") or {}).get("metadata", {})
        except (FileNotFoundError, NotADirectoryError, KeyError, TypeError):
            raise StoreError(
                f"{root} holds something other than a run of xda. Choose another path."
            ) from None
        except (OSError, ValueError) as error:
            raise StoreError(f"Cannot read {root / METADATA}: {error}.") from error
        if whole and run["cycles"]:
            manifest._find_nodes(listed)
        return manifest

    def _find_nodes(self, listed: dict[str, Node]) -> None:
        """Those of the commits, since zarr-python lists them anew from copies that may be older."""
        latest, nodes = self.run["checkpoint"], self.nodes
        for name in (each["name"] for each in self.checkpoints):
            try:
                found = self.at_checkpoint(name).nodes
            except StoreError:  # of format 1, or just removed by the driver
                found = listed
            tops = {name, *map(top, self.run["groups"] if name == latest else ())}
            nodes |= {path: node for path, node in found.items() if top(path) in tops}
        self.is_listed &= all(listed.get(path) == node for path, node in nodes.items())
        wanted = [*self.run["groups"], *(f"{latest}/{name}" for name in self.run["carried"])]
        times = nodes.get("cycles/time", {}).get("shape")
        if times != [self.run["cycles"]] or not nodes.keys() >= set(wanted):
            raise StoreError(
                f"{self.root} is damaged: its {METADATA} does not list the last commit. "
                "Restore it from a copy."
            )

    @property
    def checkpoints(self) -> list[dict[str, Any]]:
        """The `name` of each that is kept, and the number of `cycles` up to it; the latest last."""
        return self.run["checkpoints"]

    def at_checkpoint(self, name: str) -> "Manifest":
        """The manifest that was committed with a checkpoint, without the checkpoints before."""
        path = self.root / name / COMMIT
        try:
            saved = json.loads(path.read_bytes())
        except (OSError, ValueError) as error:
            raise StoreError(f"The store is damaged: cannot read {path} ({error}).") from error
        return Manifest(self.root, saved["run"], saved["nodes"])

    def save_beside_checkpoint(self, durable: bool) -> None:
        if name := self.run["checkpoint"]:
            nodes = {p: n for p, n in self.nodes.items() if top(p) == name or not is_checkpoint(p)}
            run = {key: value for key, value in self.run.items() if key != "discarded"}
            content = json.dumps({"version": FORMAT_VERSION, "run": run, "nodes": nodes}).encode()
            replace_file(self.root / name / COMMIT, content, durable)
            if durable:
                sync_folder(self.root / name)

    def find_added(self) -> None:
        """Note what others have put beside the run's groups, so that it stays listed."""
        ours = {FILES, *map(top, self.nodes), *self.run.get("discarded", ())}
        waiting = [p for p in self.root.iterdir() if not (p.name in ours or is_checkpoint(p.name))]
        self.added = {}
        while waiting:
            folder = waiting.pop()
            try:
                node = json.loads((folder / METADATA).read_bytes())
                waiting += folder.iterdir() if node["node_type"] == "group" else ()
            except (OSError, ValueError, KeyError, TypeError):
                continue
            node.pop("consolidated_metadata", None)
            self.added[folder.relative_to(self.root).as_posix()] = node

    def draft(self) -> "Manifest":
        return Manifest(self.root, dict(self.run), dict(self.nodes), self.added)

    def attrs(self) -> dict[str, Any]:
        """Those of the run's tree."""
        return {"settings": json.dumps(self.run["settings"])} | self.run["notes"].get("attrs", {})

    def save(self, durable: bool) -> None:
        attributes = self.attrs() | {
            "Conventions": "CF-1.11",
            "xda_format_version": FORMAT_VERSION,
            "xda_version": self.run["xda_version"],
            "checkpoint": self.run["checkpoint"],
            "_xda": json.dumps(self.run),
        }
        document = _consolidated(group_node(attributes), self.added | self.nodes)
        replace_file(self.root / METADATA, json.dumps(document).encode(), durable)

    def publish(self, published: Mapping[str, Node]) -> None:
        """Copy changed metadata to each node's own zarr.json, for readers that start there."""
        changed = {top(p) for p, node in self.nodes.items() if published.get(p) is not node}
        for path, node in self.nodes.items():
            prefix, is_array = f"{path}/", node["node_type"] == "array"
            if top(path) not in changed or (is_array and published.get(path) is node):
                continue
            if node["node_type"] == "group":
                below = {p[len(prefix) :]: n for p, n in self.nodes.items() if p.startswith(prefix)}
                node = _consolidated(node, below)
            replace_file(self.root / path / METADATA, json.dumps(node).encode())

    def array(self, path: str) -> StoredArray:
        node = self.nodes[path]
        chunk = tuple(node["chunk_grid"]["configuration"]["chunk_shape"])
        kind, keys = Kind(**details(node)["kind"]), node["chunk_key_encoding"]["name"]
        return StoredArray(self.root / path, tuple(node["shape"]), chunk, kind, keys)


def _latest_attributes(root: Path) -> dict[str, Any]:
    """The root's, from the latest whole cycle. xarray drops them when it writes to the root."""
    for path in sorted(root.glob(f"checkpoint-*/{COMMIT}"), reverse=True):
        saved = json.loads(path.read_bytes())
        return {"xda_format_version": saved["version"], "_xda": json.dumps(saved["run"])}
    return {}


def stamp() -> dict[str, str]:
    return {"xda_version": xda.__version__, "updated": datetime.now(UTC).isoformat()}


def top(path: str) -> str:
    return path.partition("/")[0]


def is_checkpoint(path: str) -> bool:
    """Whether a node is a checkpoint, or lies in one."""
    return bool(re.match(r"checkpoint-\d+-[0-9a-f]{8}(/|$)", path))


def details(node: Node) -> dict[str, Any]:
    """What xda needs beyond CF to restore a node exactly."""
    return json.loads(node["attributes"]["_xda"])


def group_node(attributes: dict[str, Any]) -> Node:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def dataset_node(dataset: xr.Dataset, variables: list[str], coords: list[str]) -> Node:
    attributes = plain(dataset.attrs)
    if auxiliary := [name for name in coords if name not in dataset.dims and " " not in name]:
        attributes["coordinates"] = " ".join(auxiliary)
    exact = _labels(dataset) | {"variables": variables, "coords": coords}
    return group_node(attributes | {"_xda": json.dumps(exact)})


def array_node(array: StoredArray, variable: xr.Variable, **extra: Any) -> Node:
    kind = array.kind
    attributes = {key: variable.encoding[key] for key in CF_LINKS if variable.encoding.get(key)}
    attributes = plain(attributes | variable.attrs) | kind.cf_attributes()
    attributes.pop("_FillValue", None)  # xarray takes it for base64 in Zarr 3
    attributes.pop("_Encoding", None)  # and this for bytes that are yet to be decoded
    units, calendar = (str(attributes.get(key, "")) for key in ("units", "calendar"))
    if "since" in units and not kind.cf_attributes():
        if kind.is_text or not _xarray_decodes(units, calendar or "standard"):
            attributes = undated(attributes)
    exact = _labels(variable) | {"kind": asdict(kind)} | extra
    codec: Node = {"name": "bytes", "configuration": {"endian": "little"}}
    fill = {"O": "", "b": False, "f": "NaN", "c": ["NaN", "NaN"]}.get(kind.stored.kind, 0)
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(array.shape),
        "data_type": "string" if kind.is_text else kind.stored.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(array.chunk)}},
        "chunk_key_encoding": {"name": array.keys, "configuration": {"separator": "."}},
        "fill_value": fill,
        "codecs": [{"name": "vlen-utf8", "configuration": {}} if kind.is_text else codec],
        "dimension_names": [str(dim) for dim in variable.dims],
        "attributes": attributes | {"_xda": json.dumps(exact)},
    }


def undated(attributes: dict[str, Any]) -> dict[str, Any]:
    """Those of times that xarray cannot decode, and for which it would refuse the whole store."""
    return {"time_units" if key == "units" else key: value for key, value in attributes.items()}


@cache
def _xarray_decodes(units: str, calendar: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            xr.decode_cf(xr.Dataset({"t": ((), 0, {"units": units, "calendar": calendar})}))
    except ValueError:
        return False
    return True


def _labels(labelled: xr.Dataset | xr.Variable) -> dict[str, Any]:
    encoding = {key: value for key, value in labelled.encoding.items() if key not in _NOT_KEPT}
    return {"attrs": typed(labelled.attrs), "encoding": typed(encoding)}


def _consolidated(node: Node, below: dict[str, Node]) -> Node:
    # zarr-python loses the members of a group unless they are listed next to each other.
    ordered = dict(sorted(below.items(), key=lambda item: item[0].rpartition("/")[0]))
    inline = {"kind": "inline", "must_understand": False, "metadata": ordered}
    return node | {"consolidated_metadata": inline}
