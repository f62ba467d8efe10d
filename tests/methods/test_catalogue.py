"""The manual's table of methods and options is the code's."""

import dataclasses
from pathlib import Path

import xda
from xda.cli.build import settings_classes
from xda.engine.method import Method
from xda.methods.particle.proposal import ProposalFilter

PAGE = Path(__file__).parents[2] / "docs" / "methods.md"


def example(kind):
    """An instance that has only the settings it cannot do without."""
    needed = {
        "covariance": xda.MatrixCovariance([[1.0]]),
        "ensemble": xda.Lorenz96().initial_state(members=3),
        "method": xda.LETKF(),
        "methods": {"ocean": xda.LETKF()},
        "variational": xda.Var3D(xda.MatrixCovariance([[1.0]])),
    }
    required = [
        field.name
        for field in dataclasses.fields(kind)
        if field.default is field.default_factory is dataclasses.MISSING
    ]
    if issubclass(kind, ProposalFilter):
        return kind(model_error=1.0)
    return kind(**{name: needed[name] for name in required})


def rows():
    for name, kind in sorted(settings_classes(Method).items()):
        settings = [field.name for field in dataclasses.fields(kind) if field.init]
        cells = [[name], settings, sorted(example(kind).unsupported)]
        yield "| " + " | ".join(", ".join(f"`{word}`" for word in cell) for cell in cells) + " |"


def test_every_method_is_listed_with_its_options():
    listed = PAGE.read_text(encoding="utf-8").splitlines()
    assert [row for row in rows() if row not in listed] == []
