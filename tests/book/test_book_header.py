"""Headings are recognised in their usual spellings, and no column is dropped in silence."""

import pytest

from jaxsdmc.book.header import SYNONYMS, read_header
from jaxsdmc.book.problems import BookError


def header(*headings, parameters=(), ignore=()):
    columns, notes = read_header((1, list(headings)), parameters, ignore)
    return {column.name: column.index for column in columns}, notes


def test_usual_synonyms(example, read, clean):
    headings = (
        "Trade ID,Instrument,C/P,Strike (USD),Expiry,N Fixings,MONITORING,lower-barrier,"
        "Upper_Barrier,S0,Interest Rate,sigma,Qty\n"
    )
    assert read(headings + example.read_text().partition("\n")[2]) == clean


def test_no_synonym_is_claimed_twice():
    for name, synonyms in SYNONYMS.items():
        other = "id" if name == "product" else "product"
        for synonym in filter(None, synonyms.split(", ")):
            assert header(synonym, other)[0][name] == 0


def test_type_is_whichever_of_product_and_kind_is_absent():
    assert header("Type", "kind")[0] == {"product": 0, "kind": 1}
    assert header("Type", "product")[0] == {"kind": 0, "product": 1}


@pytest.mark.parametrize(
    "heading", ["Vol (%)", "vol %", "Volatility [in %]", "vol in %", "Vol（％）"]
)
def test_a_heading_in_percent_settles_the_scale(heading, read):
    book = read(f"id,product,{heading}\na,asian,4.1\nb,asian,30%")
    assert [values["vol"] for _, values in book] == [0.041, 0.3]


@pytest.mark.parametrize(
    ("heading", "meant"),
    [
        ("divident", "dividend"),
        ("quantiy", "quantity"),
        ("volatilty", "vol"),
        ("uper", "upper"),
        ("knid", "kind"),
        ("kimd", "kind"),
        ("modle", "model"),
        ("upper level", "upper"),
        ("Maturity (days)", "maturity"),
        ("rate (bp)", "rate"),
        ("barrier", "lower or upper"),
    ],
)
def test_a_misspelt_column_is_refused_unless_ignored(heading, meant):
    with pytest.raises(BookError, match=f"row 1, column .* looks like {meant};"):
        header("product", heading)
    assert header("product", heading, ignore=[heading.upper()]) == ({"product": 0}, [])


def test_a_lookalike_beside_the_real_column_is_noted():
    assert header("product", "strike", "strke")[1] == [
        "ignored the column 'strke': strike is read from 'strike'"
    ]


def test_extra_columns_are_listed():
    extra = ["desk", "trader", "Trade Date", "currency", "notes", "counterparty", "book", "owner"]
    columns, (note,) = header("id", "product", *extra)
    assert columns == {"id": 0, "product": 1}
    assert all(heading in note for heading in extra)


def test_a_column_given_twice_is_refused():
    with pytest.raises(BookError, match="'sigma': vol is already given by the column 'vol'"):
        header("product", "vol", "sigma")


def test_id_wins_over_other_labels():
    assert header("name", "product", "ID")[0]["id"] == 2


def test_faults_of_the_header_come_together():
    with pytest.raises(BookError, match=r"(?s)'strik'.*'maturty'.*no product column"):
        header("id", "strik", "maturty")


def test_further_parameters_become_columns(read):
    content = "id,product,strike,Vol of Vol,steps\na,asian,1,30%,16"
    ((_, values),) = read(content, parameters=["vol_of_vol", "steps"])
    assert (values["vol_of_vol"], repr(values["steps"])) == (0.3, "16")
    with pytest.raises(BookError, match="looks like kappa"):
        header("product", "kapa", parameters=["kappa"])
