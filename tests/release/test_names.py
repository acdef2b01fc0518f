"""Every name, parameter and flag of release 0.1.0 is still there. More may be added."""

import argparse
import json
from pathlib import Path

import pytest

from tests.release import record

RELEASE = json.loads(Path(__file__).with_name("api.json").read_text())
POSITIONAL = ("positional_only", "positional_or_keyword")
NAMED = ("positional_or_keyword", "keyword_only")


def broken_calls(then, now):
    """How a call that suited the parameters `then` could go wrong with those `now`."""
    matched = []
    for place, (name, kind, *default) in enumerate(then):
        if kind.startswith("var_"):
            if kind not in [each[1] for each in now]:
                yield f"no longer takes any number of {name}"
            continue
        same = now[place : place + 1] if kind == "positional_only" else now
        new = next((each for each in same if kind == "positional_only" or each[0] == name), None)
        if new is None:
            yield f"lost its parameter {name}"
            continue
        matched.append(new)
        if kind in POSITIONAL and (new[1] not in POSITIONAL or now.index(new) != place):
            yield f"no longer takes {name} in place {place + 1}"
        if kind in NAMED and new[1] not in NAMED:
            yield f"no longer takes {name} by name"
        if default and default != new[2:]:
            yield f"changed the default of {name} from {default[0]} to {(new[2:] or ['none'])[0]}"
    for new in now:
        if new not in matched and len(new) == 2 and not new[1].startswith("var_"):
            yield f"now needs {new[0]}"


def broken_uses(then, now):
    if now is None or now["is"] != then["is"]:
        yield "is gone" if now is None else f"changed from {then['is']} to {now['is']}"
        return
    yield from broken_calls(then.get("parameters", []), now.get("parameters", []))
    yield from (f"is no longer a {x}" for x in then.get("bases", []) if x not in now["bases"])
    for demands in "abstract", "needs":
        yield from (f"now needs {x}" for x in now.get(demands, []) if x not in then[demands])
    if now.get("default") != then.get("default"):
        yield f"changed its default from {then['default']} to {now['default']}"
    if now.get("choices"):
        allowed = then["choices"] or ["any value"]
        yield from (f"no longer takes {x}" for x in allowed if x not in now["choices"])
    if then.get("repeats") and not now["repeats"]:
        yield "can no longer be repeated"


def breaks(then, now):
    return [f"{name} {how}" for name in then for how in broken_uses(then[name], now.get(name))]


def test_nothing_of_the_release_is_broken():
    assert {"price", "Model.later", "plots.ranks", "jaxsdmc price --tol"} <= set(RELEASE)
    found = breaks(RELEASE, record.names() | record.command_line())
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        (lambda a, b, c=1, *, d=2: 0, None),
        (lambda a, b, c=1, e=3, *, f=4, d=2: 0, None),
        (lambda a, b=0, c=1, d=2, **more: 0, None),
        (lambda a, b, *, d=2: 0, "f lost its parameter c"),
        (lambda a, b, c=1, *, renamed=2: 0, "f lost its parameter d"),
        (lambda b, a, c=1, *, d=2: 0, "f no longer takes a in place 1"),
        (lambda a, b, e=3, c=1, *, d=2: 0, "f no longer takes c in place 3"),
        (lambda a, b, *, c=1, d=2: 0, "f no longer takes c in place 3"),
        (lambda a, /, b, c=1, *, d=2: 0, "f no longer takes a by name"),
        (lambda a, b, c=5, *, d=2: 0, "f changed the default of c from 1 to 5"),
        (lambda a, b, c, *, d=2: 0, "f changed the default of c from 1 to none"),
        (lambda a, b, c=1, *, d=2, e: 0, "f now needs e"),
    ],
)
def test_the_check_tells_growth_from_a_break(later, complaint):
    then = {"f": record.public(lambda a, b, c=1, *, d=2: 0)}
    found = breaks(then, {"f": record.public(later), "new": record.public(later)})
    assert found[:1] == ([complaint] if complaint else [])


@pytest.mark.parametrize(
    ("name", "change", "complaint"),
    [
        ("Model.later", None, "is gone"),
        ("Plan.paired", {"is": "method"}, "changed from attribute to method"),
        ("Plan", {"bases": []}, "is no longer a Method"),
        ("Model", {"abstract": ["dim", "path"]}, "now needs dim"),
    ],
)
def test_the_check_sees_a_broken_class(name, change, complaint):
    now = RELEASE | {name: change and RELEASE[name] | change}
    assert breaks(RELEASE, now) == [f"{name} {complaint}"]


def test_the_check_sees_a_broken_flag():
    def command(flag="--format", choices=("csv", "json"), **more):
        parser = argparse.ArgumentParser()
        parser.add_argument(flag, choices=choices, **more)
        return record.options("c", parser)

    assert breaks(command(), command(choices=["csv", "json", "xml"])) == []
    assert breaks(command(), command("--form")) == ["c --format is gone"]
    assert breaks(command(), command(choices=["csv"])) == ["c --format no longer takes json"]
    assert breaks(command(), command(required=True)) == ["c now needs --format"]
