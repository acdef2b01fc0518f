"""The `jaxsdmc` command."""

import argparse
import os
import signal
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from threading import Event

import jax

import jaxsdmc as sd
from jaxsdmc.book.arguments import parser
from jaxsdmc.book.catalogue import parameters
from jaxsdmc.book.cluster import broadcast, is_first, join
from jaxsdmc.book.comparing import COMPARISON_FORMATS, compare_methods
from jaxsdmc.book.output import check_destination, write_atomically
from jaxsdmc.book.pricing import Quote, price_trades, price_with_greeks
from jaxsdmc.book.problems import BookError, Defect, describe, name_rows, printable, quoted
from jaxsdmc.book.reader import Book, read_book
from jaxsdmc.book.report import FORMATS, describe_totals
from jaxsdmc.book.trades import Trade, build_trades, refusal, remarks
from jaxsdmc.plots import convergence
from jaxsdmc.plots.canvas import check_format, picture

FAILED = 1
INTERRUPTED = 128 + signal.SIGINT


class _Refusal(Exception):
    """An option that cannot be honoured."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = parser().parse_args(argv)
    try:
        _start(options)
        return {"price": _price, "compare": _compare}[options.command](options)
    except _Refusal as error:
        _say("error", str(error))
    except BookError as error:
        _say("error", *(f"{options.book}: {line}" for line in str(error).split("\n")))
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except ConnectionError:
        _say("error", "lost contact with another process of the job; start all of them again")
    except OSError as error:
        _say("error", f"cannot write {options.out or 'the results'}: {error.strerror}")
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return INTERRUPTED
    return FAILED


def _start(options: argparse.Namespace) -> None:
    _configure_jax()
    try:
        join(options)
    except ValueError as error:
        raise _Refusal(str(error)) from None
    # Only the first process writes, but its complaint ends all of them.
    if complaint := broadcast(_bad_destination(options) if is_first() else ""):
        raise _Refusal(complaint)


def _bad_destination(options: argparse.Namespace) -> str:
    """Why the results could not be written, if so. It is asked before time is spent on pricing."""
    plot = getattr(options, "plot", None)
    for flag, path in ("--out", options.out), ("--plot", plot):
        try:
            if path:
                check_destination(path, options.book)
            if path and flag == "--plot":
                check_format(path.suffix)
        except (ValueError, ImportError) as error:
            return f"{flag} {path}: {error}"
    if plot and options.out and plot.resolve() == options.out.resolve():
        return f"--out and --plot are both {plot}; name two files"
    return ""


def _price(options: argparse.Namespace) -> int:
    book = _read(options)
    trades, problems = build_trades(book.rows)
    problems += book.problems
    _report(options.book, problems)
    if problems and not options.skip_bad:
        if trades:
            _say("note", f"nothing was priced; --skip-bad prices the good rows ({len(trades):,})")
        return FAILED

    pricer = price_with_greeks if options.greeks else price_trades
    outcomes = pricer(trades, seed=options.seed, tol=options.tol, rtol=options.rtol)
    finished = _until_interrupted(outcomes, len(trades))
    quotes = [outcome for outcome in finished if isinstance(outcome, Quote)]
    refused = [outcome for outcome in finished if isinstance(outcome, Defect)]
    _report(options.book, refused)
    if quotes:
        _write_quotes(sorted(quotes, key=lambda quote: quote.trade.row), options)
    if len(finished) < len(trades):
        _say("error", f"interrupted, with {len(quotes):,} of {len(trades):,} trades priced")
        return INTERRUPTED
    if quotes and (problems or refused):
        _say("warning", "the results and their total leave out the bad rows")
    return FAILED if problems or refused else 0


def _compare(options: argparse.Namespace) -> int:
    trade = _chosen(_read(options), options)
    if trade is None:
        return FAILED
    try:
        runs = compare_methods(trade, options.seed, options.samples, ladder=bool(options.plot))
    except ValueError as error:
        _report(options.book, [refusal(trade.row, error)])
        return FAILED
    _write(COMPARISON_FORMATS[_format(options)](runs[-1]), options)
    if options.plot and is_first():
        content = picture(partial(convergence, runs), printable(trade.id), options.plot.suffix)
        write_atomically(options.plot, content)
    return 0


def _chosen(book: Book, options: argparse.Namespace) -> Trade | None:
    """The trade to compare methods on. Faults in other rows do not matter."""
    rows = [row for row in book.rows if options.id in (None, row.id)]
    trades, problems = build_trades(rows[:1])
    if not trades:
        _report(options.book, problems or book.problems)
    if not rows and options.id is not None:
        known = ", ".join(quoted(row.id) for row in book.rows[:10])
        raise _Refusal(f"--id {quoted(options.id)}: no good row has it; the ids begin {known}")
    if trades and len(rows) + len(book.problems) > 1:
        first = trades[0]
        _say("note", f"comparing on row {first.row}, {quoted(first.id)}; --id chooses a trade")
    return trades[0] if trades else None


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if named == "" or not jax.config.values["jax_enable_compilation_cache"]:
        return
    if named and "://" in named:  # only JAX reaches a bucket; by default it keeps no quick program
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        return
    jax.config.update("jax_compilation_cache_dir", None)  # it would keep each program again
    try:
        sd.use_cache(named or True)
    except OSError as error:
        if error.errno is None:  # the system's own refusals only make runs slower
            _say(
                "warning",
                f"compiled code is not kept, since {error}; delete that cache, or set "
                "JAX_COMPILATION_CACHE_DIR to a folder that only you can write to",
            )


def _read(options: argparse.Namespace) -> Book:
    book = read_book(
        options.book,
        parameters=parameters(),
        as_of=options.as_of,
        date_order=options.date_order,
        encoding=options.encoding,
        sheet=options.sheet,
        ignore=options.ignore,
        by_underlying=options.command == "price" and options.greeks,
    )
    _say("note", *(f"{options.book}: {note}" for note in [*book.notes, *remarks(book.rows)]))
    return book


def _until_interrupted(outcomes: Iterable[Quote | Defect], count: int) -> list[Quote | Defect]:
    """Collect outcomes until they end or Ctrl-C is pressed, with a progress bar on a terminal."""
    if sys.stderr.isatty() and is_first():
        outcomes = _with_progress_bar(outcomes, count)
    finished, interrupted = [], Event()

    def interrupt(*_: object) -> None:
        # Python drops an exception raised in a garbage-collection callback, and JAX installs one.
        interrupted.set()
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, interrupt)
    with suppress(KeyboardInterrupt):
        try:
            for outcome in outcomes:
                finished.append(outcome)
                if interrupted.is_set():
                    break
        finally:
            signal.signal(signal.SIGINT, previous)
    return finished


def _with_progress_bar(outcomes: Iterable[Quote | Defect], count: int) -> Iterator[Quote | Defect]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    # Rich would send what is printed meanwhile to the bar's terminal, wherever it was meant to go.
    with Progress(
        console=console, transient=True, redirect_stdout=False, redirect_stderr=False
    ) as bar:
        yield from bar.track(outcomes, total=count, description="Pricing")


def _format(options: argparse.Namespace) -> str:
    suffix = options.out.suffix.lower().removeprefix(".") if options.out else ""
    return options.format or (suffix if suffix in FORMATS else "table")


def _write(text: str, options: argparse.Namespace) -> None:
    if not is_first():
        return
    if options.out:
        write_atomically(options.out, text)
    else:
        encoding = sys.stdout.encoding  # which may lack the letters of an id
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)


def _write_quotes(quotes: list[Quote], options: argparse.Namespace) -> None:
    _write(FORMATS[_format(options)](quotes), options)
    if options.out or _format(options) != "table":
        _say("note", *describe_totals(quotes))
    if rows := [quote.trade.row for quote in quotes if not quote.converged]:
        _say("warning", f"{options.book}: {name_rows(rows)} did not converge")


def _report(book: Path, problems: list[Defect]) -> None:
    _say("error", *(f"{book}: {line}" for line in describe(problems)))


def _say(level: str, *lines: str) -> None:
    for line in lines if level == "error" or is_first() else ():
        print(f"{level}: {printable(line)}", file=sys.stderr)
