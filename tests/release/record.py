"""Describe the public names of the `jaxsdmc` that is imported.

`api.json` is this script's output with release 0.1.0 (commit f6d440d) on `PYTHONPATH`. It is never
to be written again: a later release gets a file of its own.
"""

import argparse
import dataclasses
import inspect
import json
import re
import runpy
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from unittest.mock import patch

import jaxsdmc as sd

# What the manual describes or shows outside the lists of members in docs/api.md.
ALSO_DOCUMENTED = {
    "BondOption": ["bond_maturity", "tenor"],
    "CIR": ["bond_price"],
    "Comparison": ["__getitem__"],
    "Dates": ["__getitem__", "__len__"],
    "Integrand": ["__call__", "legs", "path", "smooth_part"],
    "Path": ["discount"],
    "Plan": ["name"],
}
EXACT = type(None) | bool | int | float | str


def shown(value):
    """A simple value in full, and any other by its class."""
    if isinstance(value, tuple | list) and all(isinstance(each, EXACT) for each in value):
        return repr(tuple(value))
    return repr(value) if isinstance(value, EXACT) else f"{type(value).__name__}(...)"


def parameters(function, skip=0):
    """`[name, kind]` for each parameter, and its default if it has one."""
    return [
        [each.name, each.kind.name.lower()]
        + ([] if each.default is each.empty else [shown(each.default)])
        for each in list(inspect.signature(function).parameters.values())[skip:]
    ]


def fields(kind):
    return (
        [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )


def member(kind, name):
    if name in fields(kind):
        return {"is": "attribute"}
    found = inspect.getattr_static(kind, name)
    if isinstance(found, classmethod | staticmethod):
        return {"is": "class method", "parameters": parameters(getattr(kind, name))}
    if isinstance(found, property | cached_property) or not callable(getattr(kind, name)):
        return {"is": "attribute"}
    found = parameters(getattr(kind, name), skip=1)
    if name.startswith("__"):  # an operator's operands have no names
        found = [[name, "positional_only", *default] for name, _, *default in found]
    return {"is": "method", "parameters": found}


def public(thing):
    if inspect.ismodule(thing):
        return {"is": "module"}
    if not inspect.isclass(thing):
        return {"is": "function", "parameters": parameters(thing)}
    bases = {name: getattr(sd, name) for name in sd.__all__} | {"Mapping": Mapping}
    return {
        "is": "class",
        "parameters": parameters(thing.__init__, skip=1),
        "bases": [name for name, base in bases.items() if base in thing.__mro__[1:]],
        "abstract": sorted(getattr(thing, "__abstractmethods__", ())),
    }


def names():
    """Every exported name, and every member of an exported class, documented or not."""
    found = {f"plots.{name}": public(getattr(sd.plots, name)) for name in sd.plots.__all__}
    if isinstance(getattr(sd, "__version__", None), str):
        found["__version__"] = {"is": "attribute"}
    for name in sd.__all__:
        found[name] = public(thing := getattr(sd, name))
        if inspect.isclass(thing):
            for each in sorted({*dir(thing), *fields(thing)}):
                if not each.startswith("_") or each in ("__call__", "__getitem__", "__len__"):
                    found[f"{name}.{each}"] = member(thing, each)
    return found


def command_line():
    """Every subcommand and flag, from the parser that `python -m jaxsdmc` builds."""

    class Built(Exception):
        pass

    def stop(parser, *_, **__):
        raise Built(parser)

    try:
        with patch.object(argparse.ArgumentParser, "parse_known_args", stop):
            runpy.run_module("jaxsdmc", run_name="__main__")
    except Built as built:
        return options("jaxsdmc", *built.args)
    raise AssertionError("the command parsed no arguments")


def options(command, parser):
    found, needs, place = {}, [], 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, each in action.choices.items():
                found |= options(f"{command} {name}", each)
            continue
        place += not action.option_strings
        flags = action.option_strings or [f"argument {place}"]
        needs += flags[:1] if action.required else []
        for flag in flags:
            found[f"{command} {flag}"] = {
                "is": "switch" if action.nargs == 0 else "option",
                "default": shown(action.default),
                "choices": action.choices and list(action.choices),
                "repeats": isinstance(action, argparse._AppendAction),
            }
    return {command: {"is": "command", "needs": needs}} | found


def documented(found):
    """Leave out the members that are neither in the manual nor a constructor's argument."""
    page = (Path(sd.__file__).resolve().parents[1] / "docs" / "api.md").read_text("utf-8")
    listed = {
        section.split()[0]: re.findall(r"^\*\*`(\w+)", section, re.M)
        for section in page.split("\n### ")[1:]
    }

    def kept(name):
        owner, _, part = name.partition(".")
        if not part or owner == "plots":
            return True
        arguments = {each[0] for each in found[owner]["parameters"]}
        return part in arguments.intersection(fields(getattr(sd, owner))) or any(
            part in listed.get(kind, []) + ALSO_DOCUMENTED.get(kind, [])
            for kind in [owner, *found[owner]["bases"]]
        )

    return {name: entry for name, entry in found.items() if kept(name)}


if __name__ == "__main__":
    entries = documented(names()) | command_line()
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    print("{\n" + ",\n".join(lines) + "\n}")
