"""The public docstrings: their examples run, they have their sections, and the reference shows them all.

The pages in docs/api say which classes and members are public, and the tests start from there.
"""

import ast
import doctest
import functools
import inspect
import pkgutil
import re
from pathlib import Path

import manual
import merkit as mk
import numpy as np
import pandas as pd
import pytest
from merkit import sklearn

DOCS = manual.ROOT / "docs"
ENTRY = re.compile(r"^::: (\S+)\n((?: +.*\n)*)", re.MULTILINE)
SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)

# The compiled classes have their docstrings in the stub file.
STUBS = {
    node.name: node
    for node in ast.parse(Path(mk.__file__).with_name("_core.pyi").read_text(encoding="utf-8")).body
    if isinstance(node, ast.ClassDef)
}
COMPILED = ["merkit.merPredictor", "merkit.glmResp", "merkit.lmerResp"]


def own_members(cls):
    """The public methods and properties that merkit gives a class, with those that it inherits."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("merkit")]
    return {
        name
        for base in bases
        for name, member in vars(base).items()
        if name[0] != "_" and hasattr(member, "__get__") and not inspect.isclass(member)
    }


def shown_in_reference():
    """What the pages show, by its dotted name. A class comes with all its members, unless they are listed."""
    shown = {}
    for page in sorted((DOCS / "api").glob("*.md")):
        for path, options in ENTRY.findall(page.read_text(encoding="utf-8")):
            shown[path] = found = pkgutil.resolve_name(path)
            if inspect.isclass(found) and "members: false" not in options:
                listed = re.search(r"members: \[(.*)\]", options)
                names = listed[1].split(", ") if listed else sorted(own_members(found))
                shown |= {f"{path}.{name}": getattr(found, name) for name in names}
    return shown


def public_names():
    """The dotted names that users can import, and the members of a fit."""
    owners = {"merkit": mk, **{own.__name__: own for own in (mk.datasets, mk.diagnostics, sklearn)}}
    names = {
        f"{prefix}.{name}"
        for prefix, owner in owners.items()
        for name in owner.__all__
        if not inspect.ismodule(getattr(owner, name))
    }
    return names | {f"merkit.MerMod.{name}" for name in own_members(mk.MerMod)}


def is_compiled(path):
    return ".".join(path.split(".")[:2]) in COMPILED


def is_constructed_by_users(path):
    found = SHOWN[path]
    is_public_class = inspect.isclass(found) and path in PUBLIC and not is_compiled(path)
    return is_public_class and found is not mk.MerMod and not issubclass(found, Exception)


def docstring(path):
    if not is_compiled(path):
        return inspect.cleandoc(SHOWN[path].__doc__ or "")
    _, name, *member = path.split(".")
    text = ast.get_docstring(STUBS[name])
    if not member:
        return text
    methods = {node.name: ast.get_docstring(node) for node in STUBS[name].body if hasattr(node, "name")}
    return (entries(sections(text).get("Attributes", "")) | methods).get(member[0])


def sections(text):
    _, *parts = SECTION.split(text + "\n")
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """Each name in a section of parameters or attributes, with its description."""
    found = re.findall(r"^(\S.*?)(?: : .*)?\n((?: +.*\n)*)", section, re.MULTILINE)
    return {name: text.strip() for names, text in found for name in names.split(", ")}


def returned_class(function):
    """The class of merkit's own that a function is declared to return, if any."""
    function = inspect.unwrap(function)
    first, *rest = re.match(r"[\w.]+", function.__annotations__["return"])[0].split(".")
    found = functools.reduce(getattr, rest, function.__globals__.get(first))
    return found if inspect.isclass(found) and found.__module__.startswith("merkit") else None


SHOWN, PUBLIC = shown_in_reference(), public_names()
CALLABLES = [path for path in SHOWN if inspect.isfunction(SHOWN[path]) or is_constructed_by_users(path)]
RESULTS = [path for path in SHOWN if inspect.isclass(SHOWN[path]) and path not in PUBLIC]


class Tolerant(doctest.OutputChecker):
    """Compares outputs as the manual's pages are compared."""

    def check_output(self, want, got, optionflags):
        return manual.agree(want.replace(doctest.BLANKLINE_MARKER, ""), got)


def failures_of(text, name, folder):
    namespace = {"mk": mk, "np": np, "pd": pd, "__name__": "__main__"}
    example, report = doctest.DocTestParser().get_doctest(text, namespace, name, None, None), []
    with manual.session(folder):
        doctest.DocTestRunner(Tolerant(), verbose=False).run(example, out=report.append)
    return "".join(report)


@pytest.mark.parametrize("path", [path for path in SHOWN if ">>>" in (docstring(path) or "")])
def test_the_example_gives_the_output_that_it_shows(path, tmp_path):
    report = failures_of(docstring(path), path, tmp_path)
    assert not report, report


@pytest.mark.parametrize(
    ("text", "passes"),
    [
        (">>> round(np.pi, 3)\n3.141", True),
        (">>> round(np.pi, 3)\n3.140", False),
        (">>> mk.GHrule(0)", False),
        (">>> mk.errors.warn('Odd.', mk.DataWarning)", False),
    ],
)
def test_a_wrong_number_an_error_or_an_unshown_warning_fails_an_example(text, passes, tmp_path):
    assert (not failures_of(text, "example", tmp_path)) == passes


@pytest.mark.parametrize("path", CALLABLES)
def test_a_callable_describes_its_arguments_and_result_and_has_an_example(path):
    found, parts = SHOWN[path], sections(docstring(path))
    signature = inspect.signature(found)
    arguments = [
        {own.VAR_POSITIONAL: "*", own.VAR_KEYWORD: "**"}.get(own.kind, "") + own.name
        for own in signature.parameters.values()
        if own.name != "self"
    ]
    described = entries(parts.get("Parameters", ""))
    assert sorted(described) == sorted(arguments)
    assert [name for name, text in described.items() if not text] == []
    assert ("Returns" in parts) == (inspect.isfunction(found) and signature.return_annotation != "None")
    assert any(example.want for example in doctest.DocTestParser().get_examples(parts.get("Examples", "")))


@pytest.mark.parametrize("path", RESULTS)
def test_a_result_describes_its_attributes(path):
    cls = SHOWN[path]
    bases = [base for base in cls.__mro__ if base.__module__.startswith("merkit")]
    assigned = {
        node.attr
        for base in bases
        for node in ast.walk(ast.parse(inspect.getsource(base)))
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if getattr(node.value, "id", None) == "self"
    }
    # A relation's fields are the model's business, and its page lists the members that are the user's.
    fields = () if "relmat" in path else getattr(cls, "__dataclass_fields__", ())
    described = entries(sections(docstring(path)).get("Attributes", ""))
    assert {name for name in (*assigned, *fields) if name[0] != "_"} <= set(described)
    assert all(described.values())


def test_all_that_the_reference_shows_has_a_docstring():
    assert [path for path in SHOWN if not docstring(path)] == []


def test_every_public_name_is_in_the_reference_and_its_index():
    assert PUBLIC - set(SHOWN) == set()
    indexed = set(re.findall(r"`(?:\w+\.)?(\w+)", (DOCS / "api.md").read_text(encoding="utf-8")))
    assert {path.rpartition(".")[2] for path in [*PUBLIC, *RESULTS]} - indexed == set()


def test_every_class_that_a_public_function_returns_is_in_the_reference():
    classes = [found for found in SHOWN.values() if inspect.isclass(found)]
    returned = {path: returned_class(SHOWN[path]) for path in CALLABLES if inspect.isfunction(SHOWN[path])}
    assert returned["merkit.MerMod.summary"].__name__ == "Summary"
    assert [path for path, cls in returned.items() if cls and cls not in classes] == []
