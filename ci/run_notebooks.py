"""Run notebooks, each in an empty folder. Fail on an error, or on output stored in the file.

python ci/run_notebooks.py [NOTEBOOK ...] [--keep FOLDER]
"""

import argparse
import asyncio
import sys
import tempfile
import time
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def problem(path, keep):
    """What is wrong with a notebook, or None."""
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    if any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells):
        return "it is stored with output. Clear all outputs, and save it again."

    from jupyter_client import AsyncKernelManager
    from jupyter_client.kernelspec import KernelSpecManager
    from nbclient import NotebookClient
    from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

    # With no folders to search, the kernel is this Python's, whatever else is registered.
    kernels = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=kernels)
    client = NotebookClient(
        notebook, manager, timeout=600, startup_timeout=600, force_raise_errors=True
    )
    with tempfile.TemporaryDirectory() as folder:
        if sys.platform != "win32":  # open no network port
            manager.transport, manager.ip = "ipc", str(Path(folder) / "kernel")
        try:
            asyncio.run(client.async_execute(cwd=folder, cleanup_kc=True))
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            return str(error)
    if keep:
        keep.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, keep / path.name)
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, those in examples/")
    parser.add_argument("--keep", type=Path, help="a folder for copies with their output")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(EXAMPLES.glob("*.ipynb"))
    if not paths or not all(path.is_file() for path in paths):
        parser.error(f"no notebook at {[str(p) for p in paths if not p.is_file()] or EXAMPLES}")
    if arguments.keep and arguments.keep.resolve() in {path.resolve().parent for path in paths}:
        parser.error("--keep would overwrite the notebooks. Name another folder.")
    failed = False
    for path in paths:
        start = time.perf_counter()
        found = problem(path, arguments.keep)
        print(f"{path.name}: {found or f'ran in {time.perf_counter() - start:.0f} s'}", flush=True)
        failed |= found is not None
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
