"""A book's words for the library's classes. A class's signature says which columns it takes."""

import inspect
import re
from functools import cache

import jaxsdmc as sd

MODELS = {
    "black_scholes": sd.BlackScholes,
    "heston": sd.Heston,
    "cir": sd.CIR,
    "cev": sd.CEV,
    "merton": sd.Merton,
    "variance_gamma": sd.VarianceGamma,
    "hull_white": sd.HullWhite,
    "cir_short_rate": sd.CIR,
}
PRODUCTS = {
    "european": sd.European,
    "digital": sd.Digital,
    "asian": sd.Asian,
    "lookback": sd.Lookback,
    "basket": sd.Basket,
    "best_of": sd.BestOf,
    "worst_of": sd.WorstOf,
    "zero_coupon_bond": sd.ZeroCouponBond,
    "bond_option": sd.BondOption,
    "autocallable": sd.Autocallable,
    "tarf": sd.TARF,
    "cliquet": sd.Cliquet,
    "range_accrual": sd.RangeAccrual,
}
SCHEMES = {
    "euler": sd.Euler,
    "milstein": sd.Milstein,
    "weak_order_2": sd.WeakOrder2,
    "runge_kutta": sd.RungeKutta,
}

SYNONYMS = {
    "vanilla": "european",
    "barrier": "european",
    "bermudan": "european",
    "binary": "digital",
    "spread": "basket",
    "zcb": "zero_coupon_bond",
    "zerocoupon": "zero_coupon_bond",
}

_NO_COLUMN = {"product", "process", "paths"}  # what a wrapper holds, and a policy's tuning


@cache
def signature(cls: type) -> dict[str, inspect.Parameter]:
    """A class's arguments by column."""
    arguments = inspect.signature(cls).parameters.values()
    return {_column(a.name, cls): a for a in arguments if a.name not in _NO_COLUMN}


def parameters() -> set[str]:
    """The columns that some model or product takes."""
    classes = [*MODELS.values(), *PRODUCTS.values(), sd.Barrier, sd.Bermudan]
    return {column for cls in classes for column in signature(cls)}


def blamed_column(error: ValueError, cls: type | None = None) -> str | None:
    """The column of the argument that a class's error starts with, if it has one."""
    argument = re.split(r"\W+", re.sub(r"^\w+: ", "", str(error)))[0]  # after the class's name
    column = _column(argument, cls)
    return column if column in parameters() else None


def _column(argument: str, cls: type | None) -> str:
    """The column that holds an argument of the class."""
    if argument != "times":
        return argument
    return "exercise" if cls is sd.Bermudan else "fixings"
