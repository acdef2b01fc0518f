"""A book's words for the library's classes. A class's signature says which columns it takes."""

import inspect
from functools import cache

import jaxsdmc as sd

MODELS = {
    "black_scholes": "BlackScholes",
    "heston": "Heston",
    "cir": "CIR",
    "cev": "CEV",
    "merton": "Merton",
    "variance_gamma": "VarianceGamma",
    "hull_white": "HullWhite",
    "cir_short_rate": "CIR",
}
PRODUCTS = {
    "european": "European",
    "digital": "Digital",
    "asian": "Asian",
    "lookback": "Lookback",
    "basket": "Basket",
    "best_of": "BestOf",
    "worst_of": "WorstOf",
    "zero_coupon_bond": "ZeroCouponBond",
    "bond_option": "BondOption",
}
SCHEMES = {
    "euler": "Euler",
    "milstein": "Milstein",
    "weak_order_2": "WeakOrder2",
    "runge_kutta": "RungeKutta",
}
BARRIER, BERMUDAN, SHORT_RATE = "Barrier", "Bermudan", "ShortRate"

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
def signature(name: str) -> dict[str, inspect.Parameter]:
    """A class's arguments by column."""
    _, *arguments = inspect.signature(getattr(sd, name).__init__).parameters.values()
    return {column_of(a.name, name): a for a in arguments if a.name not in _NO_COLUMN}


def column_of(argument: str, name: str) -> str:
    """The column that holds an argument of the named class."""
    if argument != "times":
        return argument
    return "exercise" if name == BERMUDAN else "fixings"


def parameters() -> set[str]:
    """The columns that some model or product takes."""
    classes = [*MODELS.values(), *PRODUCTS.values(), BARRIER, BERMUDAN]
    return {column for name in classes for column in signature(name)}
