"""Whatever the manual, a docstring or a message calls `xda.something` must exist."""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import xda

ROOT = Path(__file__).parents[1]
PATTERNS = "*.md", "docs/**/*.md", "xda/**/*.py", "examples/**/*.md", "**/*.ipynb", "ci/**/*.py"
DOTTED = re.compile(r"(?<![\w./\-])xda((?:\.[A-Za-z_]\w*)+)")
CALL = re.compile(r"(?:`|xda\.)(\w+)\(([^()\n]*)\)")


def texts():
    for pattern in PATTERNS:
        for path in ROOT.glob(pattern):
            if not {".venv", "site", "build"} & set(path.relative_to(ROOT).parts):
                text = path.read_text(encoding="utf-8")
                if path.name == "migrating.md":  # where it gives other systems' names
                    text = re.sub(r"(?m)^\|.*?\||DAPPER's `.*?`", "", text)
                yield path.relative_to(ROOT).as_posix(), text


def exists(name):
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        owner, _, last = name.rpartition(".")
        kind = pkgutil.resolve_name(owner) if exists(owner) else None
        return dataclasses.is_dataclass(kind) and last in kind.__dataclass_fields__
    return True


def unknown_keywords(text):
    for name, arguments in CALL.findall(text):
        if name in xda.__all__:
            parameters = inspect.signature(getattr(xda, name)).parameters
            if not any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
                keywords = re.findall(r"(?:^|, )(\w+)=", arguments)
                yield from (f"{name}({key}=)" for key in keywords if key not in parameters)


def test_the_checks_can_fail():
    assert exists("xda.testing.check_model")
    assert not exists("xda.check_model")
    assert list(unknown_keywords("`LETKF(taper, radius=3, seed=1)`")) == ["LETKF(radius=)"]


def test_every_dotted_name_exists():
    named = {(file, "xda" + rest) for file, text in texts() for rest in DOTTED.findall(text)}
    assert len(named) > 1000
    assert [each for each in sorted(named) if not exists(each[1])] == []


def test_every_keyword_that_is_shown_exists():
    assert [(file, each) for file, text in texts() for each in unknown_keywords(text)] == []


def test_every_class_that_the_manual_names_exists():
    source = " ".join(text for file, text in texts() if file.startswith("xda/"))
    words = set(re.findall(r"\w+", source))
    named = {
        (file, name)
        for file, text in texts()
        if file.endswith(".md")
        for name in re.findall(r"`([A-Z][a-z]+(?:[A-Z]\w*)+|[a-z]+(?:_[a-z]+)+(?=[=(]))[`(=]", text)
    }
    assert [each for each in sorted(named) if each[1] not in words] == []
