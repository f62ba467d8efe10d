"""Record a release's names, arguments, flags and TOML keys, for tests/test_released.py.

    PYTHONPATH=RELEASE python ci/record_interface.py tests/fixtures/released.json

RELEASE is a checkout of the release, since its manual says which methods of a class are public.
"""

import argparse
import dataclasses
import inspect
import json
import pkgutil
import re
import tempfile
from pathlib import Path

import typer

import xda
from xda.cli.build import settings_classes
from xda.cli.config import load_config, load_run_config
from xda.cli.main import app
from xda.errors import SettingsError, suggest

MODULES = ("xda", "xda.diagnostics", "xda.plot", "xda.testing")
# What the manual has offered besides.
PATHS = (
    "xda.covariance.localization.Taper",
    "xda.cycling.experiments.Experiment",
    "xda.grid.mesh.attach_mesh",
    "xda.io.output.atomic_outputs",
    "xda.io.output.write_datasets",
    "xda.io.restarts.patch_copy",
    "xda.kernels.etkf.etkf_weights",
    "xda.methods.transform.TransformMethod",
)
# A method's author defines these. Only xda calls them, so the names of their arguments are its own.
HOOKS = ("advance", "assimilate", "unsupported")

_INPUTS = {"ensemble": 'paths = "a.nc"', "observations": 'paths = "a.csv"'}
_INPUTS |= {"method": '"ETKF"', "analysis": "", "cluster": "workers = 1"}
_FILES = {
    "analyze": (load_config, _INPUTS | {"output": 'analysis = "b.nc"'}),
    "run": (load_run_config, _INPUTS | {"model": '"Lorenz63"', "run": 'store = "b.zarr"'}),
}


def interface(manual=None):
    """That of the xda which is imported. With a manual's text, only the members that it names."""
    return {
        "python": python_names(manual),
        "status": {status.name: status.value for status in xda.Status},
        "commands": commands(),
        "toml": toml_keys(),
    }


def python_names(manual):
    """By dotted name: a signature, or None for what has none."""
    public = [f"{m}.{name}" for m in MODULES for name in pkgutil.resolve_name(m).__all__]
    found = {}
    for path in sorted([*public, *PATHS]):
        thing = pkgutil.resolve_name(path)
        if inspect.ismodule(thing) or thing in (xda.Status, xda.XdaError, xda.XdaWarning):
            found[path] = None
            continue
        found[path] = signature(thing)
        if inspect.isclass(thing):
            found |= {f"{path}.{name}": value for name, value in members(thing, manual).items()}
    return found


def members(cls, manual):
    """A class's methods and attributes. A release's fields are held by its signature."""
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    names = {name for name in {*dir(cls), *fields} if not name.startswith("_")}
    if manual is not None:
        # Those that it calls or defines, and those that its reference lists.
        shown = r"([.`]|def ){0}\(|members: .*\b{0}\b"
        names = {n for n in names - fields if n in HOOKS or re.search(shown.format(n), manual)}
    found = {}
    for name in sorted(names):
        member = getattr(cls, name, None)
        is_method = inspect.isroutine(member) and callable(member) and name not in HOOKS
        found[name] = signature(member) if is_method else None
    return found


def signature(function):
    """The parameters as Python writes them, without hints. `...` is a default that is not plain."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if default is not parameter.empty and not is_plain(default):
            default = ...
        words.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(words)).replace("Ellipsis", "...")


def is_plain(value):
    if type(value) is tuple:
        return all(map(is_plain, value))
    return value is None or (type(value) in (bool, int, float, str))


def commands():
    """Each command's arguments in order, and its flags with their defaults."""
    root = typer.main.get_command(app)
    found = {}
    for name, command in {"": root, **root.commands}.items():
        arguments, flags = [], {}
        for one in command.params:
            default = "required" if one.required else f"default {one.default}"
            if one.param_type_name == "argument":
                arguments.append(f"{one.name}{'...' * (one.nargs == -1)}, {default}")
            else:
                kind = "switch" if one.is_flag else "repeated" if one.multiple else "value"
                flags |= dict.fromkeys(one.opts, f"{kind}, {default}")
        found[f"xda {name}".strip()] = {"arguments": arguments, "flags": flags}
    return found


def toml_keys():
    """The keys of each table. Those of a table with a `name` are the arguments of that class."""
    found = {"name": sorted(settings_classes())}
    for command, (load, tables) in _FILES.items():
        found[f"xda {command}"] = offered(load, tables | {"unknown": ""})
        for table, keys in tables.items():
            if not keys.startswith('"'):
                probe = ", ".join(filter(None, [keys, "unknown = 1"]))
                found[f"xda {command} [{table}]"] = offered(load, tables | {table: probe})
    return found


def offered(load, tables):
    """The keys that the refusal of an unknown one lists."""
    lines = [f"{k} = {v}" if v.startswith('"') else f"{k} = {{ {v} }}" for k, v in tables.items()]
    usual, suggest.__defaults__ = suggest.__defaults__, (1000,)  # do not cut the list short
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "config.toml"
            path.write_text("\n".join(lines))
            load(path)
    except SettingsError as error:
        return re.search(r"Unknown key.*Choose from: (.*)\.$", str(error))[1].split(", ")
    finally:
        suggest.__defaults__ = usual
    raise AssertionError(f"An unknown key was accepted in {lines}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("output", type=Path)
    output = parser.parse_args().output
    checkout = Path(xda.__file__).parents[1]
    pages = [checkout / "README.md", *checkout.glob("docs/*.md")]
    recorded = interface("\n".join(page.read_text("utf-8") for page in pages))
    output.write_text(json.dumps(recorded, indent=1) + "\n")
