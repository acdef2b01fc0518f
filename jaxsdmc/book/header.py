"""Finding a book's header, and deciding which column each heading names."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher

from jaxsdmc.book.brokers import illegible, name_by_cells, name_by_heading, underlyings_column
from jaxsdmc.book.cells import Cell, Record, Uncalculated, filled_cells, squash
from jaxsdmc.book.fields import is_empty
from jaxsdmc.book.limits import MAX_TITLE_ROWS
from jaxsdmc.book.problems import BookError, quoted
from jaxsdmc.book.structured import (
    NOTIONAL,
    OWN_COLUMNS,
    PER_NOTIONAL,
    headings_of,
    is_idle,
    product_word,
)

SYNONYMS = {
    "id": "trade id, deal id, trade ref, trade, ref, reference, name",
    "product": "product type, instrument, instrument type, payoff",
    "model": "pricing model",
    "quantity": "qty, units, position, contracts",
    "kind": "call put, put call, cp, pc, option type",
    "strike": "k, strike price, exercise price",
    "maturity": "t, expiry, expiration, tenor, maturity date, expiry date, expiration date, "
    "time to maturity, time to expiry",
    "fixings": "times, fixing dates, fixing times, n fixings, num fixings, number of fixings",
    "past_fixings": "",
    "average": "averaging, average type",
    "monitoring": "monitoring dates, monitoring times",
    "running_extreme": "",
    "cash": "payout",
    "weights": "weight",
    "lower": "lower barrier, barrier lower, down barrier",
    "upper": "upper barrier, barrier upper, up barrier",
    "knock": "knock type, in out",
    "rebate": "",
    "spot": "s, s0, spot price, underlying price",
    "rate": "r, interest rate, risk free rate, risk free",
    "vol": "volatility, sigma, σ, implied vol, implied volatility",
    "dividend": "q, div, dividends, div yield, dividend yield, dividend rate",
    "correlation": "corr",
    "exercise": "exercise dates, exercise times, exercise style, exercise type",
    "face": "face value",
    "bond_maturity": "bond expiry, bond maturity date",
    "v0": "initial variance",
    "kappa": "κ, mean reversion",
    "theta": "θ",
    "vol_of_vol": "xi, ξ, vol vol, volatility of volatility",
    "rho": "ρ",
    "jump_intensity": "lambda, λ",
    "steps": "time steps",
    "scheme": "",
}
_NAMES = {
    squash(spelling): name
    for name, synonyms in SYNONYMS.items()
    for spelling in [name, *filter(None, synonyms.split(", "))]
}
_UNIT = re.compile(r"(?:[(\[]\s*(?:in )?([^()\[\]]*)[)\]]|(?:\bin )?(%))$")
_ALIKE = 0.82  # `uper` is like `upper`, but `owner` is not like `lower`
_PERCENT = {"%", "pct", "percent", "% p.a."}
_ANNUAL_COUPON = re.compile(r"(?i)^coupon[\W_]*(?:p\.?a\b|per annum|annual)|^annual[\W_]*coupon")
_PLAIN_UNIT = re.compile(r"[A-Z]{3}|[$€£¥]|(?i:y|yrs?|years?|p\.a\.|decimal)")


@dataclass(frozen=True)
class Column:
    """A column that the reader uses. Under a `percent` heading, 30 means 30%."""

    name: str
    index: int
    heading: str
    percent: bool = False


def likeness(cells: Sequence[Cell]) -> int:
    """How many known columns a row names."""
    return len({_NAMES.get(_split_unit(str(cell))[0]) for cell in cells} - {None})


def find_header(records: Sequence[Record]) -> int | None:
    """The header's position. A title may name a column or two, but the header names more."""
    scores = [likeness(cells) for _, cells in records[: MAX_TITLE_ROWS + 1]]
    return scores.index(max(scores)) if max(scores, default=0) >= 3 else None


def read_header(
    header: Record,
    parameters: Collection[str],
    ignore: Collection[str],
    body: Sequence[Record] = (),
    by_underlying: bool = False,
) -> tuple[list[Column], list[str]]:
    """The columns to read, and notes on the others.

    `parameters` are further names to know. The rows of `body` decide a heading that has several
    meanings. With `by_underlying`, one column is sought that names the underlyings.
    """
    row, cells = header
    further = (name for name in parameters if name not in OWN_COLUMNS)
    names = _NAMES | {squash(name): name for name in further if squash(name) not in _NAMES}
    ignored = set(map(squash, ignore))
    headings = {
        index: str(cell)
        for index, cell in enumerate(cells)
        if cell != "" and squash(str(cell)) not in ignored
    }
    # "Type" is the product in some books, and call or put in others.
    if "product" not in {names.get(_split_unit(heading)[0]) for heading in headings.values()}:
        names["type"] = "product"
    contents = {
        index: [c for c in filled_cells(body, index).values() if c != heading and not is_empty(c)]
        for index, heading in headings.items()
    }
    products = {
        product_word(cell)
        for index, heading in headings.items()
        if names.get(_split_unit(heading)[0]) == "product"
        for cell in set(contents[index])
    }
    names |= headings_of(products)
    named = _name_columns(headings, contents, names)
    if products and products <= PER_NOTIONAL and not {"quantity", "multiplier"} & {*named.values()}:
        notionals = [i for i, each in headings.items() if NOTIONAL.fullmatch(_split_unit(each)[0])]
        named |= dict.fromkeys(notionals, "quantity")
    notes = []
    if by_underlying and "underlyings" not in named.values():
        free = {i: _split_unit(each)[0] for i, each in headings.items() if i not in named}
        if (found := underlyings_column(free, contents)) is not None:
            named[found] = "underlyings"
            notes.append(f"Greeks are totalled by the names in {quoted(headings[found])}")

    columns: dict[str, Column] = {}
    extra, unrelated, faults = [], [], []
    for index, heading in headings.items():
        name, percent = named.get(index), _split_unit(heading)[1]
        place = f"row {row}, column {quoted(heading)}"
        if isinstance(formula := cells[index], Uncalculated):
            faults.append(f"{place}: {formula.complaint}")
        elif "autocallable" in products and _ANNUAL_COUPON.search(heading):
            faults.append(
                f"{place}: a coupon is what one date pays, and not a rate a year; give that in the "
                f"column coupon, and --ignore {quoted(heading)} if it stays"
            )
        elif name is None and is_idle(_split_unit(heading)[0], contents[index]):
            unrelated.append(heading)
        elif name is None:
            extra.append(heading)
        elif name not in columns:
            columns[name] = Column(name, index, heading, percent)
            if _split_unit(heading)[0] not in names and (cause := illegible(name, contents[index])):
                faults.append(f"{place}: {cause}; rewrite it, or give --ignore {quoted(heading)}")
        elif name == "id":  # books often have several labels, and none of them moves a price
            better, worse = sorted([columns[name], Column(name, index, heading)], key=_id_rank)
            columns[name] = better
            extra.append(worse.heading)
        else:
            faults.append(
                f"{place}: {name} is already given by the column "
                f"{quoted(columns[name].heading)}; keep one of them"
            )

    for heading in extra:
        meant = _lookalike(heading, names)
        if squash(heading) in {"barrier", "barrierlevel"} and not {"lower", "upper"} & set(columns):
            meant = "lower or upper"
        if meant in (None, "id", "underlyings"):
            unrelated.append(heading)
        elif meant in columns:
            notes.append(
                f"ignored the column {quoted(heading)}: "
                f"{meant} is read from {quoted(columns[meant].heading)}"
            )
        else:
            faults.append(
                f"row {row}, column {quoted(heading)}: unknown, but it looks like "
                f"{meant}; rename it, or leave it out with --ignore {quoted(heading)}"
            )
    if unrelated:
        notes.append(f"ignored unknown columns: {', '.join(map(quoted, unrelated))}")
    if "product" not in columns:
        faults.append(f"row {row}: the header has no product column")
    if faults:
        raise BookError("\n".join(faults))
    return list(columns.values()), notes


def _name_columns(
    headings: Mapping[int, str], contents: Mapping[int, list[Cell]], names: Mapping[str, str]
) -> dict[int, str]:
    """Each column's name, if it has one. A broker's heading gets only a name that is still free."""
    words = {index: _split_unit(heading)[0] for index, heading in headings.items()}
    proven = {index: name_by_cells(word, contents[index]) for index, word in words.items()}
    named = {
        index: names[word]
        for index, word in words.items()
        if word in names and proven[index] != "side"  # a position may be 100, or long
    }
    for index in sorted(words.keys() - named.keys(), key=lambda i: (proven[i] is None, i)):
        name = proven[index] or name_by_heading(words[index], contents[index], named.values())
        if name and name not in named.values():
            named[index] = name
    return named


def _id_rank(column: Column) -> int:
    return list(_NAMES).index(_split_unit(column.heading)[0])


def _split_unit(heading: str) -> tuple[str, bool]:
    """A heading's word, and whether it is in percent.

    Only units that we can honour come off, so that `Maturity (days)` is never read as years.
    """
    heading = unicodedata.normalize("NFKC", heading).strip()  # brackets may be full width
    if match := _UNIT.search(heading):
        unit = (match[1] or match[2] or "").strip()
        percent = unit.lower() in _PERCENT
        if percent or _PLAIN_UNIT.fullmatch(unit):
            return squash(heading[: match.start()]), percent
    return squash(heading), False


def _lookalike(heading: str, names: dict[str, str]) -> str | None:
    """The known column that a heading misspells, or starts with, as `upper level` does."""
    word = _split_unit(heading)[0][:40]
    spellings = [spelling for spelling in names if len(spelling) > 2]
    closest = max(spellings, key=lambda spelling: _similarity(word, spelling))
    if _similarity(word, closest) >= _ALIKE:
        return names[closest]
    first_word = squash(re.split(r"[\W_]+", heading)[0])
    return first_word if first_word in names.values() else None


def _similarity(word: str, spelling: str) -> float:
    ratio = SequenceMatcher(None, word, spelling).ratio()
    # In a short word one slip of the finger costs more than the ratio allows: `knid`, `kimd`.
    if len(word) == len(spelling) and word[0] == spelling[0]:
        slips = sum(a != b for a, b in zip(word, spelling, strict=True))
        if slips == 1 or (slips == 2 and sorted(word) == sorted(spelling)):
            return max(ratio, _ALIKE)
    return ratio
