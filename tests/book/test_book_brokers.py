"""A column that changes a price or the total is read, or refused by name."""

import pytest

from jaxsdmc.book.problems import BookError
from jaxsdmc.book.reader import read_book


def book(columns, product="european"):
    """A file with these columns, each given as its cells between slashes."""
    cells = zip(*(column.split("/") for column in columns.values()), strict=True)
    rows = [["id", "product", "strike", *columns]]
    rows += [[f"t{number}", product, "50", *row] for number, row in enumerate(cells)]
    return "\n".join(map(",".join, rows))


@pytest.fixture
def column(read):
    return lambda name, columns, **options: [
        values.get(name) for _, values in read(book(columns), **options)
    ]


@pytest.mark.parametrize(
    "columns",
    [
        {"Right": "P/C"},
        {"OPTION_TYP": "PE/CE"},
        {"Put/Call Indicator": "PUT/CALL"},
        {"contract_type": "put/call"},
        {"Type": "OPT/OPT", "Right": "P/C"},
        {"Right": "P/C", "kind": "put/call"},
    ],
    ids=str,
)
def test_kinds(columns, column):
    assert column("kind", columns) == ["put", "call"]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"buySell": "SELL/BUY", "multiplier": "100/100", "quantity": "5/2"}, [-500, 200]),
        ({"B/S": "S/B", "Contract Size": "10/", "Qty": "5/2"}, [-50, 2]),
        ({"Side": "SLD/BOT", "Qty": "-5/2"}, [-5, 2]),
        ({"Long/Short": "Short/Long"}, [-1, 1]),
        ({"Position": "short/long", "Contracts": "5/2"}, [-5, 2]),
        ({"Action": "Sell to Open/BUY_TO_CLOSE", "Qty": "5/2"}, [-5, 2]),
        ({"Direction": "-1/+1", "Qty": "5/2"}, [-5, 2]),
        ({"Side": "/sell", "Qty": "-5/2"}, [-5, -2]),
        ({"Lot Size": "50/25", "Lots": "-50/25"}, [-2500, 625]),
        ({"Lot Size": "50/25", "Qty": "-3/25"}, [-150, 625]),
        ({"Multiplier": "100/10", "Contract Size": "100/10", "Qty": "-5/2"}, [-500, 20]),
        ({"Side": "S/B", "Long/Short": "Short/Long", "Qty": "5/2"}, [-5, 2]),
    ],
    ids=str,
)
def test_positions(columns, expected, column):
    assert column("quantity", columns) == expected


def test_a_note_says_how_quantities_were_read(save):
    notes = read_book(save(book({"B/S": "S", "Mult": "100"}))).notes
    assert notes == ["each quantity is signed by 'B/S' and multiplied by 'Mult'"]


@pytest.mark.parametrize(
    ("columns", "fault"),
    [
        ({"Side": "buy/buy", "Qty": "5/-5"}, "quantity: is negative, and the column 'Side' says"),
        ({"Side": "sell/sell", "Qty": "5/-5"}, "but other sales are positive"),
        ({"Side": "1/2"}, "side: '2' is not buy or sell"),
        ({"Side": "+1/-"}, "side: '-' is not buy or sell"),
        ({"Right": "C/X"}, "kind: 'X' is not call or put"),
        ({"Multiplier": "100/0"}, "multiplier: '0' is not positive"),
        ({"Multiplier": "1/1e300", "Qty": "1/1e300"}, "not a finite number"),
    ],
    ids=str,
)
def test_a_row_in_doubt_is_refused(columns, fault, faults):
    (message,) = faults(book(columns))
    assert message.startswith("row 3, column ")
    assert fault in message


@pytest.mark.parametrize(
    "columns",
    [
        {"Flag": "C/P"},
        {"Class": "CE/PE/XX"},
        {"Side": "Call/Put"},
        {"Side": "Achat/Vente"},
        {"Right": "0/1"},
        {"is_call": "TRUE/FALSE"},
        {"Short": "N/Y"},
        {"Way": "Buy/Sell"},
        {"Way": "B/B", "Qty": "5/-5"},
        {"Type": "Buy/Sell", "kind": "call/call"},
        {"Strategy": "Long Call/Long Put"},
        {"Strategy": "Long Call/Short Call"},
        {"Comment": "buy/sell"},
        {"Right": "C/P", "kind": "call/call"},
        {"Symbol": "AAPL  270115C00230000/AAPL  270115P00230000"},
        {"Symbol": "NIFTY27JAN24000PE"},
        {"Description": "AAPL 15JAN27 230 P"},
        {"Barrier Type": "Down-and-In", "lower": "40"},
        {"Status": "Live/Knocked out", "lower": "40/40", "spot": "50/50"},
        {"Style": "American", "kind": "put"},
        {"Size": "100", "Multiplier": "10"},
        {"Multiplier (x)": "100"},
        {"Multipler": "100"},
        {"Notional": "1000000"},
        {"Lot Size": "50/25", "Qty": "-150/25"},
    ],
    ids=str,
)
def test_a_column_that_would_change_the_answer_is_refused_unless_ignored(columns, read):
    heading = next(iter(columns))
    with pytest.raises(BookError) as refusal:
        read(book(columns))
    assert f"--ignore '{heading}'" in str(refusal.value)
    assert read(book(columns), ignore=[heading])


def test_terms_are_judged_against_the_products_own_defaults(read):
    with pytest.raises(BookError, match="column 'Flag': it holds calls and puts"):
        read(book({"Flag": "C"}, product="lookback"))
    with pytest.raises(BookError, match="column 'Mean': it holds kinds of average"):
        read(book({"Mean": "geometric"}, product="asian"))


def test_one_put_among_many_calls_is_found(read):
    with pytest.raises(BookError, match="row 2003 would be priced against its 'P'"):
        read(book({"Flag": "C/" * 2001 + "P"}))


def test_a_column_needs_no_heading_to_be_refused(read):
    with pytest.raises(BookError, match="column 4, which has no heading: it holds buys and sells"):
        read(book({"": "Buy/Sell", "Qty": "5/5"}))


@pytest.mark.parametrize(
    "columns",
    [
        {"Trader": "Long/PE", "Desk": "S/P", "Region": "American/European", "kind": "put/put"},
        {"Notes": "sell before expiry/hedges the put", "Comment": "short/"},
        {"Ticker": "S/P", "Book": "B/S", "Site": "LDN/NYC", "Director": "AB/CD"},
        {"Flag": "C/C", "Way": "Buy/Sell", "Qty": "5/-5", "Notional": "250/250"},
        {"Action": "New/Amend", "BS": "4.25/3.1", "Volume": "1200/30", "Lot": "7/8", "Qty": "1/1"},
        {"Direction": "Down/Down", "lower": "40/40", "Status": "Live/Live"},
        {"Style": "American/European", "Factor": "1/1"},
        {"Settlement": "P/C", "Open/Close": "C/C", "kind": "call/put"},
    ],
    ids=str,
)
def test_harmless_columns_change_nothing(columns, read):
    extra = columns.keys() - {"kind", "Qty", "lower"}
    assert read(book(columns)) == read(book(columns), ignore=extra)
