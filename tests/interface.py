"""Describes the public interface as plain data: names, parameters, attributes and command-line flags.

In a release's checkout, `python tests/interface.py > tests/fixtures/interface-VERSION.json` records it, with
only those attributes that its manual names. Without pyspark, `streamslds.spark` is left out.
"""

import ast
import builtins
import inspect
import json
import re
from dataclasses import fields, is_dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import click

from streamslds.cli import main

MODULES = ["", ".identification", ".methods", ".model", ".plants", ".river", ".service", ".spark", ".stream"]
PROTOCOLS = {"__enter__", "__exit__", "__getitem__", "__iter__", "__len__", "__next__"}


def parameters(function):
    """Return each parameter's name, kind, and the repr of its default or None."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def attributes(kind):
    """Return the public attributes of a class and its instances, without those of other libraries."""
    names = {each.name for each in fields(kind)} if is_dataclass(kind) else set()
    for base in kind.__mro__:
        if base.__module__.startswith("streamslds"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            for node in ast.walk(ast.parse(inspect.getsource(base))):
                if isinstance(node, ast.Attribute) and ast.unparse(node) == f"self.{node.attr}":
                    names |= {node.attr} if isinstance(node.ctx, ast.Store) else set()
    return sorted(name for name in names if not name.startswith("_") or name in PROTOCOLS)


def describe(thing):
    """Return what a program may rely on in a function, a class or a module."""
    if inspect.ismodule(thing):
        return {}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    names = attributes(thing)
    methods = [name for name in names if callable(getattr(thing, name, None))]
    return {
        "bases": [base.__name__ for base in thing.__mro__[1:-1] if is_promised_base(base.__name__)],
        "parameters": None if issubclass(thing, Exception) else parameters(thing),
        "unpacks": list(thing._fields) if issubclass(thing, tuple) else [],
        "attributes": names,
        "methods": {name: parameters(getattr(thing, name)) for name in methods if name not in PROTOCOLS},
    }


def flags(command):
    """Return a command's options by each of their spellings, and its arguments by position."""
    found, context = {}, click.Context(command)
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.get_params(context):
        info = each.to_info_dict()
        described = {key: info.get(key) for key in ("required", "nargs", "multiple", "is_flag", "envvar")}
        described |= {"default": repr(info["default"]), "choices": list(info["type"].get("choices", ()))}
        names = (
            [f"argument {arguments.index(each)}"] if each in arguments else each.opts + each.secondary_opts
        )
        found |= dict.fromkeys(names, described)
    return found


def command(name):
    """Return a subcommand, or for "" the program itself."""
    return main.get_command(click.Context(main), name) if name else main


def is_promised_base(name):
    """Tell whether a base class is one of Python's own, such as ValueError, or a public one of ours."""
    public = [*import_module("streamslds").__all__, *import_module("streamslds.methods").__all__]
    return name in public or hasattr(builtins, name)


def _shown(thing, manual):
    """Describe a thing without the attributes that the manual does not name.

    A record that the manual never makes, such as a block of results, may come to be made in another way.
    """
    described = describe(thing) if callable(thing) else {}
    if "attributes" in described:
        words = set(re.findall(r"(?<=[.`])\w+", manual))
        described["attributes"] = [name for name in described["attributes"] if name in words | PROTOCOLS]
        described["methods"] = {name: each for name, each in described["methods"].items() if name in words}
        if (is_dataclass(thing) or issubclass(thing, tuple)) and f"{thing.__name__}(" not in manual:
            del described["parameters"], described["unpacks"]
    return described


def _record():
    manual = "".join(page.read_text("utf-8") for page in [Path("README.md"), *Path("docs").glob("*.md")])
    modules = [
        import_module(f"streamslds{name}") for name in MODULES if name != ".spark" or find_spec("pyspark")
    ]
    parts = {
        "names": {
            f"{m.__name__}:{name}": _shown(getattr(m, name), manual) for m in modules for name in m.__all__
        },
        "commands": {name: flags(command(name)) for name in ["", *main.list_commands(click.Context(main))]},
    }
    # One name a line, so that it can be searched.
    lines = {part: ",\n".join(json.dumps({k: v})[1:-1] for k, v in parts[part].items()) for part in parts}
    return "{" + ",\n".join(f'"{part}": {{\n{text}\n}}' for part, text in lines.items()) + "}"


if __name__ == "__main__":
    print(_record())
