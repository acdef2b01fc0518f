"""The command line's arguments and its help."""

import argparse
import math
import textwrap
from contextlib import suppress
from datetime import date
from pathlib import Path

import jaxsdmc as sd
from jaxsdmc.book.catalogue import MODELS, PRODUCTS
from jaxsdmc.book.cluster import add_cluster_options
from jaxsdmc.book.comparing import FEWEST_SAMPLES
from jaxsdmc.book.report import FORMATS

_EXAMPLES = f"""\
examples:
  jaxsdmc price book.csv
  jaxsdmc price book.csv --rtol 1e-4 --out prices.json
  jaxsdmc price book.xlsx --as-of 2027-01-15 --skip-bad --format csv
  jaxsdmc price book.csv --greeks
  jaxsdmc compare book.csv --id a1 --plot errors.png

A book has a header, and then a trade a row:
  id,product,kind,strike,maturity,fixings,spot,rate,vol,quantity
  a1,asian,call,50,1Y,12,50,5%,30%,100

{textwrap.fill(f"models: {', '.join(MODELS)}", 79, subsequent_indent="  ")}
{textwrap.fill(f"products: {', '.join(PRODUCTS)}", 79, subsequent_indent="  ")}
A column lower or upper adds a barrier, except to a range accrual or an
autocallable, and a column exercise adds early exercise.
"""


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jaxsdmc",
        description="Monte Carlo prices, with error bars, for a book of options.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"jaxsdmc {sd.__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}.",
            epilog=_EXAMPLES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    price = command("price", "price every trade of a book, and total them by quantity")
    add = price.add_argument_group("pricing").add_argument
    add("--greeks", action="store_true", help="add Greeks, and their totals by underlying")
    add("--tol", type=_tolerance, metavar="T", help="target standard error of each unit price")
    add("--rtol", type=_tolerance, metavar="R", help="the same, as a fraction of the price")
    add("--skip-bad", action="store_true", help="price the good rows even if others are bad")
    _add_shared(price)

    compare = command("compare", "run several methods on one trade, side by side")
    add = compare.add_argument_group("comparing").add_argument
    add("--id", metavar="ID", help="the trade (default: the first)")
    add("--samples", type=_samples, default=2**18, metavar="N", help="for each (default: 2^18)")
    add("--plot", type=Path, metavar="FILE", help="draw error against work, as PNG, SVG or PDF")
    _add_shared(compare)
    return top


def _add_shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("book", type=Path, metavar="BOOK", help="a CSV, TSV or xlsx file")
    add("--seed", type=_seed, default=0, metavar="N", help="random seed (default: 0)")

    add = command.add_argument_group("reading").add_argument
    add("--as-of", type=_date, metavar="DATE", help="valuation date, as YYYY-MM-DD")
    add("--date-order", choices=["dmy", "mdy"], help="how to read a date such as 03/04/2027")
    add("--encoding", metavar="NAME", help="code page of a text file, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook that holds the book")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="leave a column out")

    add = command.add_argument_group("results").add_argument
    add("--format", choices=list(FORMATS), help="default: by FILE's extension, or else table")
    add("--out", type=Path, metavar="FILE", help="write to a file, not to standard output")
    add_cluster_options(command)


def _tolerance(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, such as 1e-4")


def _seed(text: str) -> int:
    with suppress(ValueError):
        if 0 <= int(text) < 2**63:
            return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^63 - 1")


def _date(text: str) -> date:
    with suppress(ValueError):
        return date.fromisoformat(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a date written YYYY-MM-DD")


def _samples(text: str) -> int:
    with suppress(ValueError):
        if FEWEST_SAMPLES <= float(text) <= 2**32:
            return int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a count from {FEWEST_SAMPLES} to 2^32")
