"""Numbers, dates, tenors, lists and words, and how the rest of a file decides their meaning."""

from datetime import date

import pytest

from jaxsdmc.book.fields import Conventions

TODAY = date(2027, 1, 1)
UNSETTLED = Conventions(as_of=TODAY)

READINGS = {
    "quantity": {
        1234567.5: ["1,234,567.5", "1.234.567,5", "1 234 567,5", "1'234'567.5", "12,34,567.5"],
        1000.0: ["1\xa0000", "1\u202f000", "1e3", "1,0E+03", "+1000", "1000.", "'1000", "１０００"],
        -250.0: ["-250", "−250", "(250)", "250-", "- 250", "-$250", "($250.00)"],
        0.125: [".125", "0,125", "0.125 €"],
    },
    "rate": {0.041: ["4.1%", "4,1 %", "0.041", "4.1e-2"], -0.005: ["-0.5%"], 0.6: ["60%"]},
    "vol": {1.5: ["1.5"], 30.0: ["3000%"], (0.2, 0.3): ["20% | 0.3"]},
    "maturity": {
        0.5: ["6M", "6 months", "0.5y", "0,5"],
        1.5: ["1Y6M", "18m", "1 yr 6 mo"],
        14 / 365: ["2W", "14d", "2027-01-15", "2027/1/15", "20270115", "15/01/2027", "1/15/27"],
        73 / 365: ["15-Mar-27", "15MAR2027", "March 15th, 2027", "2027-03-15T00:00:00Z"],
    },
    "fixings": {
        12: ["12", "12.0"],
        (0.25, 0.5, 1.0): ["0.25|0.5|1", "3M | 6M | 2028-01-01"],
        (1.0,): ["1Y", "1|", "2028-01-01"],
    },
    "monitoring": {"continuous": ["Continuous"]},
    "weights": {(1.0,): ["1"], (0.5, -0.5): ["50%|-50%"]},
    "kind": {"call": ["C", "CALL"], "put": ["p", "Put"]},
    "knock": {"in": ["Knock-In", "KI"], "out": ["OUT"]},
    "average": {"geometric": ["Geo"]},
    "upper": {None: ["", "-", "n/a", "NULL"]},
}


@pytest.mark.parametrize(
    ("column", "cell", "value"),
    [
        (column, cell, value)
        for column, readings in READINGS.items()
        for value, cells in readings.items()
        for cell in cells
    ],
)
def test_reading(column, cell, value):
    assert repr(UNSETTLED.read(column, cell)) == repr(value)


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("quantity", "1,000", "ambiguous: it could be 1000 or 1,"),
        ("quantity", "-", "not a number"),
        ("quantity", "1,2,3", "not a number"),
        ("quantity", "1_000", "not a number"),
        ("quantity", "(-5)", "not a number"),
        ("strike", "50 60", "not a number"),
        ("strike", "50|60", "not a number"),
        ("strike", "105%", "is a percentage"),
        ("strike", "1e999", "not a finite number"),
        ("strike", TODAY, "not a number"),
        ("dividend", "#N/A", "not a number"),
        ("vol", "NaN", "not a number"),
        ("vol", "30", "ambiguous: write 30% or 0.3"),
        ("rate", "5", "ambiguous: write 5% or 0.05"),
        ("maturity", "03/04/2027", "could be 2027-04-03 or 2027-03-04"),
        ("maturity", "2026-12-31", "before the valuation date"),
        ("maturity", "2027-02-30", "a tenor such as 6M, or a date"),
        ("maturity", "Mar 2027", "a tenor such as 6M, or a date"),
        ("maturity", "46477", "if it is a date"),
        ("fixings", "0", "not a positive whole number"),
        ("fixings", "12.5", "not a positive whole number"),
        ("fixings", "monthly", "a count of dates"),
        ("fixings", "1||2", "'' is not a number"),
        ("fixings", "10001", "limit of 10,000 dates"),
        pytest.param("fixings", "1|" * 10_001, "limit of 10,000", id="too many dates"),
        pytest.param("spot", "1|" * 501, "limit of 500", id="too many assets"),
        ("kind", "straddle", "not call or put"),
    ],
)
def test_refusal(column, cell, cause):
    with pytest.raises(ValueError, match=cause):
        UNSETTLED.read(column, cell)


def test_a_date_needs_a_valuation_date():
    with pytest.raises(ValueError, match="--as-of"):
        Conventions().read("maturity", "2027-06-01")


@pytest.mark.parametrize(
    ("vol", "quantity", "value"),
    [("0.3", "1,000", 1000), ("0,3", "1,000", 1), ("0.3", "1.000", 1), ("0,3", "1.000", 1000)],
)
def test_other_numbers_settle_the_decimal_mark(vol, quantity, value, read):
    ((_, values),) = read(f"product;vol;quantity\nasian;{vol};{quantity}")
    assert values["quantity"] == value


@pytest.mark.parametrize(
    "content",
    [
        'product,vol,quantity\nasian,30%,"1,000"',
        "product;vol;quantity\nasian;30%;1.000",
        "product;vol;quantity\nasian;0.3;1,000\nasian;0,3;1",
    ],
)
def test_an_unsettled_decimal_mark_is_refused(content, faults):
    (fault,) = faults(content)
    assert fault.startswith("row 2, column quantity:")
    assert "ambiguous" in fault


def test_a_point_between_commas_is_a_decimal(read):
    assert read("product,vol,strike\nasian,30%,1.125")[0][1]["strike"] == 1.125


@pytest.mark.parametrize(
    ("cell", "other", "order", "days"),
    [
        ("03/04/2027", "25/12/2027", None, 92),
        ("03/04/2027", "12/25/2027", None, 62),
        ("03/04/2027", "1Y", "dmy", 92),
        ("03/04/2027", "1Y", "mdy", 62),
        ("03.04.2027", "1Y", None, 92),
    ],
)
def test_other_dates_or_an_option_settle_the_order(cell, other, order, days, read):
    book = read(f"id,product,maturity\na,x,{cell}\nb,x,{other}", as_of=TODAY, date_order=order)
    assert book[0][1]["maturity"] == days / 365


@pytest.mark.parametrize("others", ["", "b,x,2027-12-25", "b,x,25/12/2027\nc,x,12/25/2027"])
def test_an_unsettled_order_is_refused(others, faults):
    (fault,) = faults(f"id,product,maturity\na,x,03/04/2027\n{others}", as_of=TODAY)
    assert fault.startswith("row 2, column maturity: '03/04/2027' is ambiguous")
