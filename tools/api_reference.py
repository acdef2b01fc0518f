"""Write docs/api.md from the docstrings: `python tools/api_reference.py`."""

import inspect
import re
from pathlib import Path
from typing import Protocol

import jaxsdmc as sd

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
SECTIONS = {
    "Verbs": inspect.isfunction,
    "Models": lambda x: is_kind(x, sd.Model) or x.__module__.startswith("jaxsdmc.models"),
    "Products": lambda x: is_kind(x, sd.Product),
    "Methods": lambda x: (
        (is_kind(x, sd.Method) and x is not sd.Plan) or "sdmc." in x.__module__[4:]
    ),
    "Directions": lambda x: is_kind(x, sd.Directions),
    "Results and building blocks": lambda x: True,
}


def is_kind(thing, base):
    return inspect.isclass(thing) and issubclass(thing, base) and thing is not base


def signature(name, function):
    """With defaults but no annotations, which the source has."""
    parts = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name in ("self", "cls"):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = parameter.default
        shown = (
            f"{type(default).__name__}(…)"
            if isinstance(default, sd.Method | sd.Directions)
            else repr(default)
        )
        parts.append(parameter.name + ("" if default is parameter.empty else f"={shown}"))
    return f"`{name}({', '.join(parts)})`"


def prose(thing):
    """A docstring as Markdown, with its arguments or attributes as a list."""
    text = inspect.cleandoc(thing.__doc__ or "")
    text = re.sub(r"^(Args|Attributes):$", "", text, flags=re.M)
    text = re.sub(r"^    (\w+):", r"- `\1`:", text, flags=re.M)
    return re.sub(r"\n{3,}", "\n\n", re.sub(r"^ {8}", "  ", text, flags=re.M))


def members(kind):
    """The public methods that a class itself documents."""
    for name, member in vars(kind).items():
        member = getattr(kind, name) if isinstance(member, classmethod) else member
        if name.startswith("_") or not (isinstance(member, property) or callable(member)):
            continue
        if member.__doc__:
            head = (
                f"`{name}`"
                if isinstance(member, property)
                else signature(name, getattr(kind, name))
            )
            yield f"**{head}**: {prose(member)}"


def entry(name, thing):
    if inspect.isfunction(thing):
        return [f"### {name}", signature(name, thing), prose(thing)]
    concrete = is_kind(thing, (sd.Model, sd.Product, sd.Method, sd.Directions))
    concrete = concrete and not inspect.isabstract(thing)
    abstract = inspect.isabstract(thing) or Protocol in thing.__bases__
    head = [] if abstract else [signature(name, thing.__init__)]
    return [f"### {name}", *head, prose(thing), *([] if concrete else members(thing))]


def page():
    left = {n: getattr(sd, n) for n in sd.__all__ if not inspect.ismodule(getattr(sd, n))}
    parts = ["# API reference", "Built from the docstrings by `python tools/api_reference.py`."]
    for title, belongs in SECTIONS.items():
        parts.append(f"## {title}")
        for name in [name for name, thing in left.items() if belongs(thing)]:
            parts += entry(name, left.pop(name))
    parts.append("## Plots")
    for name in sd.plots.__all__:
        parts += entry(f"plots.{name}", getattr(sd.plots, name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
