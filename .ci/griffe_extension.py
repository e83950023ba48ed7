"""Adjusts the docstrings as mkdocstrings reads them, for the pages in docs/api."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from typing import Any

import griffe

NAME = re.compile(r"(?<!`)`([\w.]+)`(?!`)")


class Reference(griffe.Extension):
    """Links the names in single backticks, and shows each argument as its function declares it."""

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Show merkit's own cached properties as properties. Griffe knows only the standard library's."""
        for name, member in list(cls.functions.items()):
            if any(own.callable_path == "merkit.lazy.cached_property" for own in member.decorators):
                cls.set_member(name, griffe.Attribute(name, lineno=member.lineno, docstring=member.docstring))
                cls[name].labels.add("property")
                if member.docstring:
                    member.docstring.parent = cls[name]

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Adjust every docstring in the package."""
        members = list(documented(pkg))
        classes = {member.name: member for member in members if member.is_class}
        for member in members:
            link_names(member, pkg, classes)
            spell_out_defaults(member)
            for section in member.docstring.parsed:
                if isinstance(section, griffe.DocstringSectionParameters):
                    section.value = list(as_declared(section.value, arguments_of(member)))


def documented(parent: griffe.Object) -> Iterator[griffe.Object]:
    """Yield whatever is defined within a module or class and has a docstring."""
    for member in parent.members.values():
        if not member.is_alias:
            if member.docstring:
                yield member
            yield from documented(member)


def arguments_of(member: griffe.Object) -> griffe.Parameters:
    """Return the arguments of a function, or of a class's constructor."""
    return member.parameters if member.is_function or member.is_class else griffe.Parameters()


def link_names(member: griffe.Object, package: griffe.Module, classes: dict[str, griffe.Object]) -> None:
    """Link each name that is no argument: to a member of the same class, or else to a public name."""
    owner = member if member.is_class else member.parent
    arguments, module = arguments_of(member), member.module

    def link(match: re.Match[str]) -> str:
        first, _, rest = match[1].partition(".")
        if match[1] in arguments:
            return match[0]
        if first == package.name:
            target = package
        elif owner.is_class and first in owner.all_members and not rest:
            target = owner.all_members[first]
        elif first in package.exports:
            target = package[first]
        elif first in classes:
            target = classes[first]
        elif first in module.members:
            target = module[first]
        else:
            return match[0]
        path = ".".join(filter(None, [target.path, rest]))
        return f'<autoref identifier="{path}" optional><code>{match[1]}</code></autoref>'

    member.docstring.value = NAME.sub(link, member.docstring.value)


def spell_out_defaults(member: griffe.Object) -> None:
    """Show the value of a default that the source gives as a private constant."""
    for argument in arguments_of(member):
        if isinstance(argument.default, griffe.ExprName) and argument.default.name.isupper():
            with suppress(KeyError):  # Griffe does not see constants that are assigned several at a time
                argument.default = member.modules_collection[argument.default.canonical_path].value


def as_declared(
    entries: list[griffe.DocstringParameter], arguments: griffe.Parameters
) -> Iterator[griffe.DocstringParameter]:
    """Keep arguments that share a description together, and take each default from the signature.

    Griffe would give them all the type and default of the first, and take the first of a set for a default.
    """
    for description, run in groupby(entries, lambda entry: entry.description):
        first, *others = run
        if others:
            names = ", ".join(entry.name for entry in (first, *others))
            yield griffe.DocstringParameter(names, description=description)
        else:
            declared = arguments[first.name]
            first.value = None if first.name.startswith("*") else declared.default
            if first.annotation is declared.annotation:  # the docstring gave no type, and refers to another
                first.annotation = None
            elif isinstance(first.annotation, griffe.ExprTuple):  # how Griffe reads a set of choices
                first.annotation = "{" + ", ".join(map(str, first.annotation.elements)) + "}"
            yield first
