"""The store's metadata. All of it is in the root's zarr.json, and replacing that is the commit."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from xda.errors import StoreError
from xda.io.store.arrays import StoredArray, replace_file
from xda.io.store.values import Kind, plain, typed
from xda.io.writing import CF_LINKS

FORMAT_VERSION = 1
METADATA = "zarr.json"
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

    @classmethod
    def read(cls, root: Path) -> "Manifest":
        if not root.exists():
            raise StoreError(f"{root} does not exist. Check the path.")
        try:
            document = json.loads((root / METADATA).read_bytes())
            version = document["attributes"]["xda_format_version"]
            if version > FORMAT_VERSION:
                raise StoreError(
                    f"{root} has format version {version}, and this xda reads versions up to "
                    f"{FORMAT_VERSION}. Upgrade xda."
                )
            return cls(root, details(document), document["consolidated_metadata"]["metadata"])
        except (FileNotFoundError, NotADirectoryError, KeyError, TypeError):
            raise StoreError(
                f"{root} holds something other than a run of xda. Choose another path."
            ) from None
        except (OSError, ValueError) as error:
            raise StoreError(f"Cannot read {root / METADATA}: {error}.") from error

    def draft(self) -> "Manifest":
        return Manifest(self.root, dict(self.run), dict(self.nodes))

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
        document = _consolidated(group_node(attributes), self.nodes)
        replace_file(self.root / METADATA, json.dumps(document).encode(), durable)

    def publish(self, published: Mapping[str, Node]) -> None:
        """Copy changed metadata to each node's own zarr.json, for readers that start there."""
        changed = [path for path, node in self.nodes.items() if published.get(path) is not node]
        for path, node in self.nodes.items():
            prefix = f"{path}/"
            if path not in changed and not any(other.startswith(prefix) for other in changed):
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


def _labels(labelled: xr.Dataset | xr.Variable) -> dict[str, Any]:
    encoding = {key: value for key, value in labelled.encoding.items() if key not in _NOT_KEPT}
    return {"attrs": typed(labelled.attrs), "encoding": typed(encoding)}


def _consolidated(node: Node, below: dict[str, Node]) -> Node:
    # zarr-python loses the members of a group unless they are listed next to each other.
    ordered = dict(sorted(below.items(), key=lambda item: item[0].rpartition("/")[0]))
    inline = {"kind": "inline", "must_understand": False, "metadata": ordered}
    return node | {"consolidated_metadata": inline}
