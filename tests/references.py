"""Reference prices and Greeks, from methods that share nothing with the library.

Each case in `references.json` names its source. `value` is right to within `accuracy`, and Greeks
to 1e-5 of their value. `printed` is a published figure, where `value` is that figure recomputed.
"""

import json
from pathlib import Path
from typing import NamedTuple

import jaxsdmc as sd

CASES = {c["id"]: c for c in json.loads(Path(__file__).with_suffix(".json").read_text())}


class Case(NamedTuple):
    model: sd.Model
    product: sd.Product
    value: float
    accuracy: float
    greeks: dict[str, float]


def build(spec):
    if not isinstance(spec, dict):
        return spec
    if "grid" in spec:
        return sd.grid(*spec["grid"])
    return getattr(sd, spec["class"])(**{k: build(v) for k, v in spec.items() if k != "class"})


def case(name):
    c = CASES[name]
    return Case(
        build(c["model"]), build(c["product"]), c["value"], c["accuracy"], c.get("greeks", {})
    )


def mentions(name, *words):
    """Whether the case's model or product holds any of the words."""
    text = json.dumps([CASES[name]["model"], CASES[name]["product"]])
    return any(f'"{word}"' in text for word in words)


DISCRETE_BLACK_SCHOLES = [
    name
    for name in CASES
    if mentions(name, "BlackScholes") and not mentions(name, "continuous", "Bermudan")
]
