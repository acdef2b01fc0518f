"""The headings under which brokers give a trade's kind, side, quantity, multiplier and underlying.

Some mean other things in other books, as `Action` and `Direction` do, so the cells decide.
"""

import re
from collections.abc import Collection, Mapping, Sequence

from jaxsdmc.book.cells import Cell, Uncalculated, squash
from jaxsdmc.book.problems import quoted
from jaxsdmc.book.words import KINDS, SIDES, choices, holds, plain_text, side_of, vocabulary

_HEADINGS = {
    "kind": "type, right, option right, put call, call put, put or call, call or put, cp, pc, "
    "ce pe, opt type, option typ, option kind",
    "side": "side, direction, buy sell, sell buy, buy or sell, bought sold, bs, long short, "
    "short long, long or short, ls, sign, trade side, order side, position side, "
    "trade direction, position direction",
    "quantity": "lots, num lots, no of lots, number of lots, num contracts, no of contracts, "
    "number of contracts, net qty, net quantity, net position, position size",
    "multiplier": "multiplier, mult, contract multiplier, price multiplier, option multiplier, "
    "contract size, lot size, market lot, point value, contract unit, shares per contract, "
    "units per contract",
}
_NAMES = {squash(each): name for name, rest in _HEADINGS.items() for each in rest.split(", ")}
_IF_CELLS_AGREE = {
    "kind": {"contracttype", "optionclass"},
    "side": {"action", "activity", "position", "transaction", "transactiontype", "transcode"},
}
_SUFFIX = re.compile(r"(?:indicator|ind|flag|code)$")
_WORDS = {"kind": KINDS, "side": SIDES}
_UP_OR_DOWN = vocabulary(up="u", down="d")
_CODES = {"-1", "0", "1", "2"}  # FIX, for one, numbers its sides and kinds
_UNDERLYING = [  # the plainest first
    stem + ending
    for stem in ("underlying", "underlier", "ticker", "symbol", "root", "asset", "stock")
    for ending in ("s", "", "symbol", "ticker", "name", "id", "code", "asset")
]
_PRICE = re.compile(r"\W?[\d ',.]*[.,]\d+")  # a whole number may be a ticker, as it is in Tokyo
OPTION_SYMBOL = re.compile(
    r"[A-Z].*?(?:"
    r"\d{6}([CP])\d+(?:\.\d+)?"  # the OCC's: AAPL  270115P00230000
    r"|\d ?([CP])E"  # India's: NIFTY27JAN24000PE
    r"|\d[ -]([CP])(?:ALL|UT)?"  # AAPL 15JAN27 230 P
    r"|\d/\d\d ([CP])[\d.]+(?: \w+)?"  # Bloomberg's: AAPL US 01/15/27 P230 Equity
    r")"
)


def name_by_cells(word: str, cells: Sequence[Cell]) -> str | None:
    """Kind or side, if a heading may name it and the column's filled cells bear that out."""
    for name, words in _WORDS.items():
        if (_named(word) == name or word in _IF_CELLS_AGREE[name]) and holds(cells, words):
            return name
    return None


def name_by_heading(word: str, cells: Sequence[Cell], others: Collection[str]) -> str | None:
    """What a heading names, unless the cells show that it means something else in this book.

    Args:
        word: The heading, squashed.
        cells: The column's filled cells.
        others: The names of the book's other columns.
    """
    name = _named(word)
    if name not in _WORDS:
        return name
    # `BS` over prices is no side, `Side` may hold calls and puts, and a barrier has a direction.
    amounts = [text for text in map(plain_text, cells) if re.fullmatch(r"[-\d.,]+", text)]
    is_other = (
        (len(amounts) == len(cells) and not _CODES.issuperset(amounts))
        or any(holds(cells, words) for other, words in _WORDS.items() if other != name)
        or (holds(cells, _UP_OR_DOWN) and ("lower" in others or "upper" in others))
    )
    return None if is_other else name


def underlyings_column(words: Mapping[int, str], contents: Mapping[int, list[Cell]]) -> int | None:
    """The best of the columns, by their squashed headings, to name what the trades are written on.

    `Symbol` may hold each option's own symbol instead, and `Underlying` a price.
    """

    def holds_names(index: int) -> bool:
        texts = [plain_text(cell).upper() for cell in contents[index]]
        others = sum(bool(_PRICE.fullmatch(t) or OPTION_SYMBOL.fullmatch(t)) for t in texts)
        return 2 * others < len(texts)

    found = [index for index, word in words.items() if word in _UNDERLYING and holds_names(index)]
    return min(found, key=lambda index: _UNDERLYING.index(words[index]), default=None)


def illegible(name: str, cells: Sequence[Cell]) -> str | None:
    """What is wrong with a column of kinds or of sides in which no word is known."""
    if name not in _WORDS or not cells or isinstance(cells[0], Uncalculated):
        return None
    if any(side_of(cell) if name == "side" else squash(str(cell)) in KINDS for cell in cells):
        return None
    return f"{quoted(cells[0])} is not {choices(_WORDS[name])}, nor is any other cell"


def _named(word: str) -> str | None:
    return _NAMES.get(word) or _NAMES.get(_SUFFIX.sub("", word))
