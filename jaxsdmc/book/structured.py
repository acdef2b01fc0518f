"""The words and headings of structured products.

`Target`, `Leverage` and `Coupon` mean other things beside plain options, so a product's headings
are known only in a book that holds that product.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

from jaxsdmc.book.cells import Cell, squash
from jaxsdmc.book.words import is_no, vocabulary


class _TermSheet(NamedTuple):
    columns: dict[str, str]  # each with its other headings
    terms: str  # a heading with one of these words probably states a term of the product


_SCHEDULE = "observations, observation dates, observation times"
_NAMES = {"underlyings": "underlying, underliers, underlier"}
_TERM_SHEETS = {
    "autocallable": _TermSheet(
        {
            "fixings": f"{_SCHEDULE}, autocall dates",
            **_NAMES,
            "initial": "initials, initial price, initial prices, initial level, initial levels, "
            "initial fixing, initial fixings",
            "coupon": "coupon per period",
            "autocall": "autocall level, autocall levels, autocall barrier, autocall trigger",
            "coupon_barrier": "coupon trigger, coupon level",
            "protection": "protection barrier, protection level, capital barrier, knock in level, "
            "knock in barrier, ki level, ki barrier, put barrier",
            "memory": "coupon memory, memory coupon",
            "knock_in": "knock in dates, knock in monitoring, ki dates, ki monitoring",
            "missed_coupons": "coupons missed",
            "knocked_in": "",
        },
        "coupon coupons cpn autocall barrier trigger protection knock knocked ki ko memory missed "
        "owed unpaid snowball step stepdown airbag gearing leverage",
    ),
    "tarf": _TermSheet(
        {
            "fixings": _SCHEDULE,
            **_NAMES,
            "target": "target level",
            "leverage": "gearing, leverage ratio",
            "final": "final payment",
            "past_gains": "accumulated gain, accumulated gains, gains so far",
        },
        "target gain gains accumulated accrued leverage gearing pivot barrier knock eki ki ko",
    ),
    "cliquet": _TermSheet(
        {
            "fixings": f"{_SCHEDULE}, resets, reset dates",
            **_NAMES,
            "local_floor": "",
            "local_cap": "",
            "global_floor": "",
            "global_cap": "",
            "past_returns": "returns so far",
            "last_fixing": "",
        },
        "floor cap return returns fixing reset accumulated accrued locked",
    ),
    "rangeaccrual": _TermSheet(
        {"fixings": _SCHEDULE, **_NAMES, "past_in_range": "", "past_out_of_range": ""},
        "range accumulated accrued fixed coupon barrier",
    ),
}
PRODUCTS = vocabulary(
    autocallable="autocall phoenix phoenixautocall phoenixautocallable worstofautocall "
    "worstofautocallable worstofphoenix",
    tarf="targetredemptionforward",
    cliquet="",
    rangeaccrual="",
)
OWN_COLUMNS = {name for sheet in _TERM_SHEETS.values() for name in sheet.columns} - {"fixings"}
PER_NOTIONAL = {"autocallable", "cliquet", "rangeaccrual"}  # a TARF's may be one fixing's, or all
NOTIONAL = re.compile("notional|nominal")


def product_word(cell: Cell) -> str:
    """The cell, squashed, and in its usual spelling if it names a structured product."""
    word = squash(str(cell))
    return PRODUCTS.get(word.removesuffix("note").removesuffix("option"), word)


def headings_of(products: Collection[str]) -> dict[str, str]:
    """The column that each squashed heading names, in a book of these products."""
    sheets = (sheet for product, sheet in _TERM_SHEETS.items() if product in products)
    return {
        squash(spelling): name
        for sheet in sheets
        for name, synonyms in sheet.columns.items()
        for spelling in [name, *filter(None, synonyms.split(", "))]
    }


def is_idle(word: str, cells: Collection[Cell]) -> bool:
    """Whether a column is a template's, for a product that is absent, and states nothing."""
    return word in headings_of(_TERM_SHEETS) and all(map(is_no, cells))


def products_with_term(heading: str) -> set[str]:
    """The products of which a heading seems to state a term."""
    words = {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", heading)}
    return {product for product, sheet in _TERM_SHEETS.items() if words & set(sheet.terms.split())}
