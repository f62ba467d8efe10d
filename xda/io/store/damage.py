"""Finding chunks that have been lost or cut, without reading the fields."""

import os
from collections.abc import Iterable

from xda.errors import StoreError, warn
from xda.io.store.manifest import Manifest, is_checkpoint, top

_MEASURED = 256  # of each array's latest chunks; to ask for the size of all could take hours


def require_whole(manifest: Manifest, paths: Iterable[str]) -> None:
    """Refuse if any chunk of these nodes is damaged."""
    for path in paths:
        if manifest.nodes[path]["node_type"] == "array":
            array = manifest.array(path)
            for file in array.files():
                array.require(file)


def check_for_resuming(manifest: Manifest) -> None:
    """Refuse damage to what the next cycle reads or adds to, and warn of any to the rest."""
    lost = []
    for path, node in manifest.nodes.items():
        if node["node_type"] != "array":
            continue
        array = manifest.array(path)
        files = array.files()
        if top(path) == manifest.run["checkpoint"]:
            try:
                require_whole(manifest, [path])
            except StoreError as error:
                raise StoreError(f"{error} Or go back a cycle with xda.rewind.") from None
            continue
        grows = not is_checkpoint(path) and node["dimension_names"][:1] in (["time"], ["obs"])
        if grows and array.shape[0] % array.chunk[0] and files:
            array.require(files[-1])
        present = set(os.listdir(array.folder)) if array.folder.is_dir() else set()
        lost += [file for file in files[:-_MEASURED] if file.name not in present]
        lost += [file for file in files[-_MEASURED:] if array.fault(file)]
    if lost:
        warn(
            f"{manifest.root} is damaged: {len(lost)} of its chunks are lost or cut, such as "
            f"{lost[0]}. The next cycles do not need them, but reading them is an error. "
            "Restore them from a copy."
        )
