"""The words in which books say call or put, buy or sell, and a trade's other either-or terms."""

from collections.abc import Mapping, Sequence

from jaxsdmc.book.cells import Cell, squash

Vocabulary = Mapping[str, str]  # from a spelling, squashed, to what it means


def vocabulary(**spellings: str) -> Vocabulary:
    return {each: word for word, rest in spellings.items() for each in (word, *rest.split())}


KINDS = vocabulary(call="c calls ce calloption", put="p puts pe putoption")
SIDES = vocabulary(
    buy="b bought bot buyer purchase purchased long l bto btc buytoopen buytoclose buytocover",
    sell="s sold sld seller sale short ss sto stc selltoopen selltoclose sellshort shortsell "
    "write written writer",
)
AVERAGES = vocabulary(arithmetic="a arith", geometric="g geo geom")
KNOCKS = vocabulary(**{"out": "knockout ko", "in": "knockin ki"})

FINALS = vocabulary(
    full="fullgain fullpayment", part="partial partgain exact capped", none="no nogain nopayment"
)
FLAGS = vocabulary(true="t yes y 1 x", false="f no n 0")

_SIGNS = {"+1": "buy", "1": "buy", "-1": "sell"}


def choices(words: Vocabulary) -> str:
    return " or ".join(dict.fromkeys(words.values()))


def side_of(cell: Cell) -> str | None:
    """Buy or sell, from a word or from a sign."""
    text = plain_text(cell).replace("−", "-")
    return _SIGNS.get(text) or SIDES.get(squash(text))


def is_no(cell: Cell) -> bool:
    return FLAGS.get(plain_text(cell).lower()) == "false"


def plain_text(cell: Cell) -> str:
    """A cell as text, with a whole number the same whether it was saved as `1` or as `1.0`."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(".0")


def holds(cells: Sequence[Cell], words: Vocabulary) -> bool:
    """Whether most of a column's filled cells are among these words."""
    return 2 * sum(squash(str(cell)) in words for cell in cells) > len(cells)
