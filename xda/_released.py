"""Import paths that a release offered, and where their names live now."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# By released module: the module that has its names today.
MOVED = {
    "xda.cycling.experiments": "xda.experiments",
    "xda.grid.mesh": "xda.grid.horizontal.mesh",
    "xda.io.restarts": "xda.io.restarts.writing",
    "xda.kernels.etkf": "xda.kernels.ensemble.etkf",
    "xda.methods.transform": "xda.engine.transform.method",
}


def forwarding(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module that has lost names, or a package that has lost modules."""

    def find(name: str) -> Any:
        if f"{module}.{name}" in MOVED:
            return import_module(f"{module}.{name}")
        if module in MOVED and not name.startswith("_"):
            if hasattr(home := import_module(MOVED[module]), name):
                return getattr(home, name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Finder:
    """Makes the released modules that no file holds any more."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forwarding(module.__name__)


def install() -> None:
    sys.meta_path.append(_Finder())
