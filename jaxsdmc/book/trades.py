"""From a row of values to the model and the product that it describes."""

import hashlib
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

import jaxsdmc as sd
from jaxsdmc.book.catalogue import MODELS, PRODUCTS, SCHEMES, SYNONYMS, blamed_column, signature
from jaxsdmc.book.cells import squash
from jaxsdmc.book.fields import Nodes, Row
from jaxsdmc.book.problems import Defect, name_rows, quoted

# Exports fill these in on every row.
_IDLE = {
    **dict.fromkeys(("dividend", "rebate", "correlation", "leverage", "past_gains"), 0),
    **dict.fromkeys(("missed_coupons", "past_in_range", "past_out_of_range"), 0),
    **dict.fromkeys(("memory", "knocked_in"), False),
    "final": "none",
}

Arguments = dict[str, Any]


@dataclass(frozen=True)
class Trade:
    """A row, ready to price. Trades on the same terms have the same `fingerprint`.

    `underlyings` are labels, and no terms.
    """

    row: int
    id: str
    quantity: float
    model: sd.Model
    product: sd.Product
    fingerprint: bytes
    underlyings: tuple[str, ...] = ()
    spots: tuple[float, ...] = ()


class _BadRow(ValueError):
    """Its arguments are pairs of a column and what is wrong there."""


def build_trades(rows: Iterable[Row]) -> tuple[list[Trade], list[Defect]]:
    """The trades of the good rows, and the faults of the others."""
    trades, problems = [], []
    for row in rows:
        try:
            trades.append(_build(row))
        except _BadRow as error:
            problems += [Defect(row.number, column, cause) for column, cause in error.args]
        except ValueError as error:
            problems.append(refusal(row.number, error))
    return trades, problems


def remarks(rows: Sequence[Row]) -> list[str]:
    """Notes on rows that are valid, but could as well be slips."""
    notes = []
    for product, holds, meaning in _REMARKS:
        own = (row for row in rows if str(row.values.get("product")).startswith(product))
        if numbers := [row.number for row in own if holds(row.values)]:
            notes.append(f"{name_rows(numbers)}: {meaning}")
    return notes


def _is_fully_fixed(values: Arguments) -> bool:
    return "past_fixings" in values and "fixings" not in values


def _starts_later(values: Arguments) -> bool:
    fixings = values.get("fixings")
    return isinstance(fixings, tuple) and fixings[0] > 0 and "last_fixing" not in values


_REMARKS: list[tuple[str, Callable[[Arguments], bool], str]] = [
    ("asian", lambda values: "strike" not in values, "no strike, so the average is the strike"),
    ("asian", _is_fully_fixed, "no fixings to come, so the average is that of past_fixings"),
    ("autocallable", lambda values: "protection" not in values, "no protection, so it is 60%"),
    (
        "autocallable",
        lambda values: isinstance(values.get("spot"), tuple) and "correlation" not in values,
        "no correlation, so the assets are independent",
    ),
    ("cliquet", _starts_later, "no last_fixing, so the first period starts at the first fixing"),
]


def refusal(row: int, error: ValueError) -> Defect:
    """The library's `ValueError`, as a fault of the row."""
    return Defect(row, blamed_column(error), str(error))


def _build(row: Row) -> Trade:
    values: Arguments = dict(row.values)
    quantity, names = values.pop("quantity", 1.0), values.pop("underlyings", ())
    models, products = _model_classes(values), _product_classes(values)
    for column in ("fixings", "exercise"):
        if isinstance(values.get(column), tuple):
            values.setdefault("maturity", values[column][-1])
    if products[0] is sd.Asian and _is_fully_fixed(values):
        if "maturity" not in values:
            raise _BadRow(("maturity", "missing, and an Asian with no fixings to come needs it"))
        values["fixings"] = ()
    _check_columns([models[0], *products], values)
    _check_names(names, np.size(values.get("spot", 0.0)))
    _check_schedules(products[0], values)
    _expand_schedules(products[0], values)
    _fold_correlation(values)

    terms = [(cls, _arguments(cls, values)) for cls in models + products]
    model, product = _nested(terms[: len(models)]), _nested(terms[len(models) :])
    # Pricing would refuse a product on the wrong number of assets, but only when its turn came.
    product.prepare(np.shape(values.get("spot", 0.0)))
    spots = tuple(np.ravel(values.get("spot", ())).tolist())
    return Trade(row.number, row.id, quantity, model, product, _fingerprint(terms), names, spots)


def _model_classes(values: Arguments) -> list[type]:
    """The row's model, and then what wraps it."""
    word = values.pop("model", "blackscholes")
    classes = [_class("model", word, MODELS)]
    if word != "cirshortrate":
        return classes
    if values.setdefault("rate", 0.0):
        raise _BadRow(("rate", "does not apply to a short rate; give today's rate as spot"))
    return [*classes, sd.ShortRate]


def _product_classes(values: Arguments) -> list[type]:
    """The row's product, and then what wraps it."""
    word = values.pop("product", None)
    classes = [_class("product", word, PRODUCTS)]
    stem = word.removesuffix("option")
    levels = [each for each in ("lower", "upper") if each in values.keys() - signature(classes[0])]
    if levels and classes[0] is sd.Autocallable:
        cause = "does not apply to Autocallable, whose levels are autocall and protection"
        raise _BadRow((levels[0], cause))
    if levels:
        classes.append(sd.Barrier)
    elif stem == "barrier":
        raise _BadRow(("product", "a barrier option needs a level in the column lower or upper"))
    if stem == "bermudan" and "exercise" not in values and "fixings" in values:
        values["exercise"] = values.pop("fixings")  # both are `times` in Python
    return [*classes, sd.Bermudan] if "exercise" in values or stem == "bermudan" else classes


def _class(column: str, word: str | None, table: Mapping[str, type]) -> type:
    choices = f"one of {', '.join(table)}"
    if word is None:
        raise _BadRow((column, f"missing; write {choices}"))
    stem = word.removesuffix("option")
    spellings = {word, SYNONYMS.get(stem, stem).replace("_", "")}
    for known, cls in table.items():
        if squash(known) in spellings:
            return cls
    guess = "".join(f"; did you mean {known}?" for known in get_close_matches(word, table, n=1))
    raise _BadRow((column, f"{quoted(word)} is not {choices}{guess}"))


def _nested(terms: list[tuple[type, Arguments]]) -> Any:
    """Each class in turn, around the one before it."""
    inner: list[Any] = []
    for cls, arguments in terms:
        given = {key: _object(key, value) for key, value in arguments.items()}
        try:
            inner = [cls(*inner, **given)]
        except ValueError as error:
            raise _BadRow((blamed_column(error, cls), str(error))) from None
    return inner[0]


def _object(argument: str, value: Any) -> Any:
    if argument == "scheme":
        return _class("scheme", value, SCHEMES)()
    if not isinstance(value, Nodes):
        return value
    try:
        return sd.Curve(*value)
    except ValueError as error:
        raise _BadRow((argument, str(error))) from None


def _is_optional(argument: inspect.Parameter) -> bool:
    """An Asian's strike has no default, but None is among its values."""
    return argument.default is not argument.empty or "None" in str(argument.annotation)


def _check_columns(classes: list[type], values: Arguments) -> None:
    missing = {
        column: f"missing, and {cls.__name__} needs it"
        for cls in classes
        for column, argument in signature(cls).items()
        if column not in values and not _is_optional(argument)
    }
    # A value that nothing reads is more likely a wrong product or a lost barrier than noise.
    unused = {
        column: "applies only to a barrier, and this row has no lower or upper"
        if column in signature(sd.Barrier) and not {"lower", "upper"} & values.keys()
        else f"does not apply to {classes[1].__name__} under {classes[0].__name__}; leave it empty"
        for column in values
        if not any(column in signature(cls) for cls in classes)
        and values[column] != _IDLE.get(column)
        and not (column == "maturity" and "fixings" in signature(classes[1]))
    }
    if missing or unused:
        raise _BadRow(*missing.items(), *unused.items())


def _check_names(names: tuple[str, ...], assets: int) -> None:
    """One name may stand for a whole basket. Several name an asset each."""
    if len(names) > 1 and len(names) != assets:
        cause = f"names {len(names)} assets, but spot has {assets}; give a price for each, as a|b|c"
        raise _BadRow(("underlyings", cause))
    if "" in names or len(set(names)) < len(names):
        raise _BadRow(("underlyings", f"{quoted('|'.join(names))} must name each asset once"))


def _check_schedules(product: type, values: Arguments) -> None:
    """Refuse what a product that ends on its last fixing would misread."""
    is_listed = isinstance(values.get("fixings"), tuple) and "maturity" not in signature(product)
    if is_listed and not math.isclose(values["maturity"], values["fixings"][-1], abs_tol=1e-9):
        cause = f"is not the last of fixings, on which {product.__name__} ends; leave it empty"
        raise _BadRow(("maturity", cause))
    if isinstance(values.get("knock_in"), int) and "protection" not in values:  # 60 may be a level
        raise _BadRow(("protection", "missing, and a count of dates in knock_in needs it"))


def _expand_schedules(product: type, values: Arguments) -> None:
    """Turn counts into dates, equally spaced up to maturity. A new cliquet starts today."""
    is_new = not {"last_fixing", "past_returns"} & values.keys()
    starts_today = product is sd.Cliquet and is_new and isinstance(values["fixings"], int)
    for column in ("fixings", "exercise", "monitoring", "knock_in"):
        if isinstance(values.get(column), int):
            if "maturity" not in values:
                raise _BadRow(("maturity", f"missing, and a count in {column} needs it"))
            # On the day of expiry the dates coincide. Only fixings would then differ by number.
            expires = values["maturity"] == 0 and (column != "fixings" or values[column] == 1)
            values[column] = (0.0,) if expires else sd.grid(values["maturity"], values[column])
    if starts_today:
        values["fixings"] = np.union1d(0.0, values["fixings"])


def _fold_correlation(values: Arguments) -> None:
    """Turn a list of correlations into its matrix."""
    entries = values.get("correlation")
    if entries == 0 and np.ndim(values.get("spot", 0.0)) == 0:
        del values["correlation"]
    if not isinstance(entries, tuple):
        return
    assets = np.size(values["spot"])
    pairs = math.comb(assets, 2)
    if len(entries) == assets**2:
        values["correlation"] = np.reshape(entries, (assets, assets))
    elif len(entries) == pairs:
        upper = np.zeros((assets, assets))
        upper[np.triu_indices(assets, 1)] = entries
        values["correlation"] = upper + upper.T + np.eye(assets)
    else:
        cause = (
            f"has {len(entries)} entries; for {assets} assets write one number, "
            f"the {pairs} above the diagonal, or all {assets**2}, row by row"
        )
        raise _BadRow(("correlation", cause))


def _arguments(cls: type, values: Arguments) -> Arguments:
    """What to pass to a class. Defaults stay out, so that writing one out changes nothing."""
    arguments = {}
    for column, argument in signature(cls).items():
        value = values.get(column)
        is_default = isinstance(value, str | int | float) and value == argument.default
        if argument.default is argument.empty or not (value is None or is_default):
            arguments[argument.name] = value
    return arguments


def _fingerprint(terms: list[tuple[type, Arguments]]) -> bytes:
    """A digest of the terms, to the 12 digits that survive a trip through a spreadsheet."""

    def spell(value: Any) -> str:
        if value is None or isinstance(value, str):
            return str(value)
        return "|".join(f"{entry + 0.0:.12g}" for entry in np.ravel(value).tolist())

    words = [
        (cls.__name__, sorted((key, spell(value)) for key, value in arguments.items()))
        for cls, arguments in terms
    ]
    return hashlib.blake2b(repr(words).encode(), digest_size=8).digest()
