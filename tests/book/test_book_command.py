"""The `jaxsdmc` command. Most tests replace the pricing, since they are about what surrounds it."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import pytest
from scipy.stats import norm

import jaxsdmc as sd
from jaxsdmc import cli
from tests.judging import black_scholes

HEADER = "id,product,strike,maturity,spot,rate,vol,quantity\n"
GOOD = HEADER + "".join(f"{id},european,50,1,50,5%,30%,10\n" for id in "abc")
BAD = GOOD + "d,european,50,1,50,5%,30,1\ne,european,50,1,50,5%,-30%,1\n"


@pytest.fixture
def pricer(monkeypatch):
    """Records the options for each trade, and runs `before[n]` ahead of trade n."""
    pricer = SimpleNamespace(calls=[], before={}, reason="")

    def price(**options):
        pricer.calls.append(options)
        pricer.before.get(len(pricer.calls), lambda: None)()
        status = {"converged": not pricer.reason, "reason": pricer.reason}
        return SimpleNamespace(value=2.0, stderr=0.01, method="Plain", samples=64, **status)

    monkeypatch.setattr(sd, "price_many", lambda each, **options: (price(**options) for _ in each))
    monkeypatch.setattr(cli, "_configure_jax", lambda: None)  # it changes the whole process
    return pricer


@pytest.fixture
def run(pricer, save, capsys):
    def run(content, *options):
        status = cli.main(["price", str(save(content)), *map(str, options)])
        return status, *capsys.readouterr()

    return run


def ids(text):
    return [record["id"] for record in json.loads(text)]


def test_a_table_and_nothing_else_goes_to_a_pipe(run, pricer):
    status, out, err = run(GOOD, "--tol", 1e-4, "--rtol", 1e-3)
    assert (status, err) == (0, "")
    assert out.splitlines()[-1].split() == ["total", "60.00", "0.3"]
    assert pricer.calls[0] == {"tol": 1e-4, "rtol": 1e-3}


def test_a_terminal_gets_a_progress_bar(run, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, out, err = run(GOOD, "--format", "json")
    assert "Pricing" in err
    assert ids(out) == ["a", "b", "c"]


def test_bad_rows_are_reported_together_and_nothing_is_priced(run, pricer):
    status, out, err = run(BAD)
    assert (status, out, pricer.calls) == (1, "", [])
    assert "row 5, column vol: '30' is ambiguous" in err
    assert "row 6, column vol:" in err
    assert "--skip-bad" in err


def test_skip_bad_prices_the_rest_and_still_fails(run):
    status, out, err = run(BAD, "--skip-bad", "--format", "json")
    assert (status, ids(out)) == (1, ["a", "b", "c"])
    assert "leave out the bad rows" in err


def test_a_refusal_while_pricing_names_its_row(run, pricer):
    def refuse():
        raise ValueError("the product needs several assets")

    pricer.before[2] = refuse
    status, out, err = run(GOOD, "--format", "json")
    assert (status, ids(out)) == (1, ["a", "c"])
    assert "row 3: the product needs several assets" in err


def test_a_missing_column_is_named_once(run):
    status, _, err = run(GOOD.replace(",vol", "").replace(",30%", ""))
    assert status == 1
    assert err.endswith("rows 2-4, column vol: missing, and BlackScholes needs it\n")


def test_messages_do_not_pass_on_terminal_codes(run):
    _, _, err = run(GOOD.replace("5%", "\x1b[2J"))
    assert r"'\x1b[2J' is not a number" in err


def test_unconverged_trades_get_a_warning(run, pricer):
    pricer.reason = "out of samples"
    status, _, err = run(GOOD, "--format", "csv")
    assert status == 0
    assert "rows 2-4 did not converge" in err


def test_out_takes_its_format_from_the_extension(run, tmp_path):
    status, out, err = run(GOOD, "--out", tmp_path / "prices.json")
    assert (status, out) == (0, "")
    assert ids((tmp_path / "prices.json").read_text()) == ["a", "b", "c"]
    assert "total by quantity 60.00, standard error 0.3" in err


def test_out_is_never_the_book(run, pricer, tmp_path):
    status, _, err = run(GOOD, "--out", tmp_path / "book.csv")
    assert (status, pricer.calls, (tmp_path / "book.csv").read_text()) == (1, [], GOOD)
    assert "the book itself" in err


def test_ctrl_c_keeps_the_finished_trades(run, pricer, tmp_path):
    pricer.before[3] = lambda: signal.raise_signal(signal.SIGINT)
    status, _, err = run(GOOD, "--out", tmp_path / "prices.json")
    assert (status, ids((tmp_path / "prices.json").read_text())) == (130, ["a", "b"])
    assert "2 of 3 trades" in err


def test_ctrl_c_stops_even_if_its_exception_is_dropped(run, pricer):
    def dropped_interrupt():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    pricer.before[1] = dropped_interrupt
    status, out, _ = run(GOOD, "--format", "json")
    assert (status, ids(out)) == (130, ["a"])


@pytest.mark.parametrize(
    "option", ["--tol=0", "--rtol=nan", "--seed=-1", "--as-of=03/04/2027", "--format=xml"]
)
def test_a_bad_option_is_named(option, run, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(GOOD, option)
    assert f"argument {option.partition('=')[0]}:" in capsys.readouterr().err


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"jaxsdmc {sd.__version__}\n"


def test_the_book_in_the_help_is_valid(run, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["price", "--help"])
    lines = [line for line in capsys.readouterr().out.splitlines() if line.count(",") == 9]
    status, out, _ = run("\n".join(lines), "--format", "json")
    assert (status, ids(out)) == (0, ["a1"])


def test_greeks_are_per_unit_and_come_with_errors(run):
    status, out, err = run(GOOD, "--greeks", "--format", "json")
    record = json.loads(out)[0]
    d = 0.05 / 0.3 + 0.3 / 2
    exact = {"delta": norm.cdf(d), "gamma": norm.pdf(d) / 15, "vega": 50 * norm.pdf(d)}
    assert (status, record["converged"]) == (0, True)
    for name, value in exact.items():
        assert abs(record[name] - value) <= 4 * record[f"{name}_stderr"] + 1e-9 < 1e-6
    assert f"total on spot 50: delta {30 * exact['delta']:.10f}, standard error" in err


def test_compare_tables_and_draws_the_chosen_trade(pricer, save, tmp_path, capsys):
    book, plot = save(BAD.replace("b,european,50", "$b_$,european,45")), tmp_path / "errors.svg"
    options = ["--id", "$b_$", "--samples", "4096", "--format", "json", "--plot", str(plot)]
    assert cli.main(["compare", str(book), *options]) == 0
    records = {each["method"]: each for each in json.loads(capsys.readouterr().out)}
    exact = black_scholes(50, 45, 0.05, 0.3, 1)
    assert all(abs(each["value"] - exact) < 4.5 * each["stderr"] for each in records.values())
    assert records["stratified"]["variance_factor"] > 50
    assert "stratified" in plot.read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--id", "z"], "the ids begin 'a', 'b'"),
        (["--id", "e"], "row 6, column vol"),
        (["--plot", "errors.bmp"], "must end in .png"),
    ],
)
def test_compare_refuses(options, cause, pricer, save, capsys):
    assert cli.main(["compare", str(save(BAD)), *options]) == 1
    assert cause in capsys.readouterr().err


def test_real_prices_in_a_process_of_their_own(example, save, tmp_path):
    header, *rows = example.read_text().splitlines()
    environment = os.environ | {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def price(content):
        command = [sys.executable, "-m", "jaxsdmc", "price", save(content), "--format", "json"]
        result = subprocess.run(
            [*command, "--tol", "1e-4"],
            cwd=example.parents[1],
            env=environment,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        return {record["id"]: record for record in json.loads(result.stdout)}

    quotes = price("\n".join([header, rows[4], rows[1]]))
    # By the Black-Scholes formula, and by a deterministic recursion over the fixings.
    for id, exact in ("european_k10", 0.46149971296), ("asian_k50", 4.0224431169):
        assert quotes[id]["stderr"] <= 1e-4
        assert abs(quotes[id]["price"] - exact) < 5 * quotes[id]["stderr"] + 1e-8
    assert list(tmp_path.glob("**/jaxsdmc/*")), "compiled code is kept in the cache folder"

    respelt = "\r\n".join([header.upper(), rows[1]]).replace(",", ";").replace(".", ",")
    assert price(respelt.encode("utf-16")) == {"asian_k50": quotes["asian_k50"]}
