"""Finding chunks and restarts that have been lost or cut, without reading the fields."""

import os
from pathlib import Path

from xda.errors import StoreError, warn
from xda.io.store.manifest import Manifest, is_checkpoint, top
from xda.io.store.restarts import forecast_folder, restarts_of, size_of

_MEASURED = 256  # of each array's latest chunks; to ask for the size of all could take hours


def require_checkpoint(manifest: Manifest) -> None:
    """Refuse if a run cannot go on from the manifest's latest checkpoint."""
    for path, node in manifest.nodes.items():
        if top(path) == manifest.run["checkpoint"] and node["node_type"] == "array":
            array = manifest.array(path)
            for file in array.files():
                array.require(file)
    for restart in map(Path, restarts_of(manifest, manifest.run["checkpoint"])):
        if fault := _restart_fault(manifest, restart):
            raise StoreError(
                f"The store is damaged: the restart {restart} {fault}. Restore it from a copy."
            )


def _restart_fault(manifest: Manifest, restart: Path) -> str | None:
    if not restart.is_relative_to(manifest.root):
        # Format 1 left restarts in `scratch`. Any other path only says where a state came from.
        folder, cycle = forecast_folder(str(restart)), f"/cycle-{manifest.run['cycles']:06}-"
        is_needed = folder and folder.name.startswith("xda-") and cycle in str(restart)
        return "is gone from its scratch folder" if is_needed and not restart.exists() else None
    if not restart.exists():
        return "is gone"
    sizes = manifest.checkpoints[-1].get("sizes", {})
    had, has = sizes.get(restart.relative_to(manifest.root).as_posix(), 0), size_of(restart)
    return f"is cut to {has:,} of its {had:,} bytes" if has < had else None


def check_for_resuming(manifest: Manifest) -> None:
    """Refuse damage to what the next cycle reads or adds to, and warn of any to the rest."""
    try:
        require_checkpoint(manifest)
    except StoreError as error:
        back = "a cycle" if len(manifest.checkpoints) > 1 else "to the start"
        raise StoreError(f"{error} Or go back {back} with xda.rewind or `xda rewind`.") from None
    lost = []
    for path, node in manifest.nodes.items():
        if node["node_type"] != "array" or top(path) == manifest.run["checkpoint"]:
            continue
        array = manifest.array(path)
        files = array.files()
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
