"""The `jaxsdmc` command."""

import argparse
import math
import os
import signal
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path
from threading import Event

import jax
import platformdirs

import jaxsdmc as sd
from jaxsdmc.book.output import check_destination, write_atomically
from jaxsdmc.book.pricing import Quote, price_trades
from jaxsdmc.book.problems import BookError, Problem, describe, name_rows, printable
from jaxsdmc.book.reader import read_book
from jaxsdmc.book.report import FORMATS, describe_total
from jaxsdmc.book.trades import MODELS, PRODUCTS, Trade, build_trades, parameters, remarks

FAILED = 1
INTERRUPTED = 128 + signal.SIGINT

_EXAMPLES = f"""\
examples:
  jaxsdmc price book.csv
  jaxsdmc price book.csv --rtol 1e-4 --out prices.json
  jaxsdmc price book.xlsx --as-of 2027-01-15 --skip-bad --format csv

A book has a header, and then a trade a row:
  id,product,kind,strike,maturity,fixings,spot,rate,vol,quantity
  a1,asian,call,50,1Y,12,50,5%,30%,100

products: {", ".join(PRODUCTS)}
          (a column lower or upper adds a barrier)
models:   {", ".join(MODELS)}
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = _parser().parse_args(argv)
    try:
        return _price(options)
    except BookError as error:
        _say("error", *(f"{options.book}: {line}" for line in str(error).split("\n")))
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _say("error", f"cannot write {options.out or 'the results'}: {error.strerror}")
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return INTERRUPTED
    return FAILED


def _price(options: argparse.Namespace) -> int:
    if options.out:
        try:
            check_destination(options.out, options.book)
        except ValueError as error:
            _say("error", f"--out {options.out}: {error}")
            return FAILED
    _configure_jax()
    trades, problems = _load(options)
    _report(options.book, problems)
    if problems and not options.skip_bad:
        if trades:
            _say("note", f"nothing was priced; --skip-bad prices the good rows ({len(trades):,})")
        return FAILED

    outcomes = price_trades(trades, seed=options.seed, tol=options.tol, rtol=options.rtol)
    finished = _until_interrupted(outcomes, len(trades))
    quotes = [outcome for outcome in finished if isinstance(outcome, Quote)]
    refused = [outcome for outcome in finished if isinstance(outcome, Problem)]
    _report(options.book, refused)
    if quotes:
        _write(sorted(quotes, key=lambda quote: quote.trade.row), options)
    if len(finished) < len(trades):
        _say("error", f"interrupted, with {len(quotes):,} of {len(trades):,} trades priced")
        return INTERRUPTED
    if quotes and (problems or refused):
        _say("warning", "the results and their total leave out the bad rows")
    return FAILED if problems or refused else 0


def _configure_jax() -> None:
    """Turn on 64 bits, and keep compiled code between runs unless JAX was told where to."""
    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("jaxsdmc", appauthor=False)
        with suppress(OSError):  # without a cache, runs are only slower
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
    # JAX keeps only what took a second to compile, but a book is many quicker programs.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _load(options: argparse.Namespace) -> tuple[list[Trade], list[Problem]]:
    book = read_book(
        options.book,
        parameters=parameters(),
        as_of=options.as_of,
        date_order=options.date_order,
        encoding=options.encoding,
        sheet=options.sheet,
        ignore=options.ignore,
    )
    _say("note", *(f"{options.book}: {note}" for note in [*book.notes, *remarks(book.rows)]))
    trades, problems = build_trades(book.rows)
    return trades, book.problems + problems


def _until_interrupted(outcomes: Iterable[Quote | Problem], count: int) -> list[Quote | Problem]:
    """Collect outcomes until they end or Ctrl-C is pressed, with a progress bar on a terminal."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track

        console = Console(stderr=True)
        outcomes = track(outcomes, "Pricing", total=count, console=console, transient=True)
    finished = []
    with suppress(KeyboardInterrupt), _noting_interrupts() as interrupted:
        for outcome in outcomes:
            finished.append(outcome)
            if interrupted.is_set():
                break
    return finished


@contextmanager
def _noting_interrupts() -> Iterator[Event]:
    """Python drops an exception raised in a garbage-collection callback, and JAX installs one."""
    interrupted = Event()

    def interrupt(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, previous)


def _write(quotes: list[Quote], options: argparse.Namespace) -> None:
    suffix = options.out.suffix.lower().removeprefix(".") if options.out else ""
    format = options.format or (suffix if suffix in FORMATS else "table")
    text = FORMATS[format](quotes)
    if options.out:
        write_atomically(options.out, text)
    else:
        encoding = sys.stdout.encoding  # which may lack the letters of an id
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)
    if options.out or format != "table":
        _say("note", describe_total(quotes))
    if rows := [quote.trade.row for quote in quotes if not quote.converged]:
        _say("warning", f"{options.book}: {name_rows(rows)} did not converge")


def _report(book: Path, problems: list[Problem]) -> None:
    _say("error", *(f"{book}: {line}" for line in describe(problems)))


def _say(level: str, *lines: str) -> None:
    for line in lines:
        print(f"{level}: {printable(line)}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxsdmc",
        description="Monte Carlo prices, with error bars, for a book of options.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxsdmc {sd.__version__}")
    price = parser.add_subparsers(dest="command", required=True).add_parser(
        "price",
        help="price every trade of a book",
        description="Price every trade of a book, and total them by quantity.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    price.add_argument("book", type=Path, metavar="BOOK", help="a CSV, TSV or xlsx file")

    add = price.add_argument_group("pricing").add_argument
    add("--tol", type=_tolerance, metavar="T", help="target standard error of each unit price")
    add("--rtol", type=_tolerance, metavar="R", help="the same, as a fraction of the price")
    add("--seed", type=_seed, default=0, metavar="N", help="random seed (default: 0)")

    add = price.add_argument_group("reading").add_argument
    add("--as-of", type=_date, metavar="DATE", help="valuation date, as YYYY-MM-DD")
    add("--date-order", choices=["dmy", "mdy"], help="how to read a date such as 03/04/2027")
    add("--encoding", metavar="NAME", help="code page of a text file, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook that holds the book")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="leave a column out")
    add("--skip-bad", action="store_true", help="price the good rows even if others are bad")

    add = price.add_argument_group("results").add_argument
    add("--format", choices=list(FORMATS), help="default: by FILE's extension, or else table")
    add("--out", type=Path, metavar="FILE", help="write to a file, not to standard output")
    return parser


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
