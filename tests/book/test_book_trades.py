"""Rows become the models and products that one would write in Python."""

import equinox as eqx
import pytest

import jaxsdmc as sd
from jaxsdmc.book import catalogue, trades
from jaxsdmc.book.pricing import trade_key
from jaxsdmc.book.problems import describe
from jaxsdmc.book.reader import read_book

EUROPEAN = {
    "product": "european",
    "strike": 50,
    "maturity": 1,
    "spot": 50,
    "rate": 0.05,
    "vol": 0.3,
}
THREE = {"spot": "40|50|60", "correlation": 0.5}


@pytest.fixture
def build(save):
    """The trades and messages of a book whose rows are each a European with some changes."""

    def build(*changes):
        rows = [EUROPEAN | change for change in changes]
        columns = list({column: None for row in rows for column in row})
        lines = [columns, *([str(row.get(column, "")) for column in columns] for row in rows)]
        book = read_book(save("\n".join(map(",".join, lines))), parameters=catalogue.parameters())
        built, problems = trades.build_trades(book.rows)
        return built, describe(book.problems + problems)

    return build


PRODUCTS = [
    ({"product": "Vanilla", "kind": "P"}, lambda: sd.European(50, 1, "put")),
    ({"product": "Digital option", "cash": 5}, lambda: sd.Digital(50, 1, cash=5)),
    (
        {"product": "asian", "fixings": 4, "average": "geometric", "past_fixings": "48|49"},
        lambda: sd.Asian(50, sd.grid(1, 4), "call", "geometric", [48, 49], maturity=1),
    ),
    (
        {"product": "asian", "fixings": "6M|1Y", "strike": "", "maturity": ""},
        lambda: sd.Asian(None, [0.5, 1], maturity=1),
    ),
    (
        {"product": "lookback", "monitoring": 4, "strike": "", "running_extreme": 55},
        lambda: sd.Lookback(1, sd.grid(1, 4), running_extreme=55),
    ),
    ({"product": "basket", "weights": "1|1|-1"} | THREE, lambda: sd.Basket(50, 1, [1, 1, -1])),
    ({"product": "Best-Of"} | THREE, lambda: sd.BestOf(50, 1)),
    ({"product": "worst of"} | THREE, lambda: sd.WorstOf(50, 1)),
    (
        {"product": "barrier", "monitoring": 4, "lower": 40, "knock": "in", "rebate": 2},
        lambda: sd.Barrier(sd.European(50, 1), sd.grid(1, 4), lower=40, knock="in", rebate=2),
    ),
    (
        {"monitoring": "Continuous", "upper": 70, "exercise": "European"},
        lambda: sd.Barrier(sd.European(50, 1), "continuous", upper=70),
    ),
    ({"rebate": 0, "correlation": 0}, lambda: sd.European(50, 1)),
    ({"product": "ZCB", "strike": "", "face": 100}, lambda: sd.ZeroCouponBond(1, 100)),
    ({"product": "Bond option", "bond_maturity": "18M"}, lambda: sd.BondOption(50, 1, 1.5)),
    ({"product": "bermudan", "times": 4}, lambda: sd.Bermudan(sd.European(50, 1), sd.grid(1, 4))),
    (
        {"product": "best_of", "exercise": "6M|1Y", "maturity": ""} | THREE,
        lambda: sd.Bermudan(sd.BestOf(50, 1), [0.5, 1]),
    ),
]
HESTON = {"model": "Heston", "vol": "", "v0": "4%", "kappa": 2, "theta": 0.09, "xi": 1, "rho": -0.7}
JUMPS = {"lambda": 1, "log_jump_mean": "-10%", "log_jump_std": 0.2}
MODELS = [
    (HESTON, lambda: sd.Heston(50, 0.05, 0.04, 2, 0.09, 1, -0.7)),
    (
        {"model": "CIR", "kappa": 1.5, "theta": 100, "vol": 8, "steps": 64, "scheme": "Euler"},
        lambda: sd.CIR(50, 0.05, 1.5, 100, 8, steps=64, scheme=sd.Euler()),
    ),
    (
        {"model": "cev", "vol": 4, "beta": 0.4, "scheme": "weak order 2"},
        lambda: sd.CEV(50, 0.05, 4, 0.4, scheme=sd.WeakOrder2()),
    ),
    ({"model": "Merton"} | JUMPS, lambda: sd.Merton(50, 0.05, 0.3, 1, -0.1, 0.2)),
    ({"model": "VG", "nu": 0.2, "theta": -0.1}, lambda: sd.VarianceGamma(50, 0.05, 0.3, 0.2, -0.1)),
    (
        {"model": "Hull-White", "spot": "", "kappa": 0.1, "vol": "1%", "rate": "6M:3%|2Y:0.04"},
        lambda: sd.HullWhite(sd.Curve([0.5, 2], [0.03, 0.04]), 0.1, 0.01),
    ),
    (
        {"model": "CIR short rate", "spot": "3%", "rate": "", "kappa": 1, "theta": 0.04},
        lambda: sd.ShortRate(sd.CIR(0.03, 0, 1, 0.04, 0.3)),
    ),
]


@pytest.mark.parametrize(("cells", "expected"), MODELS)
def test_model(cells, expected, build):
    (trade,), _ = build(cells)
    assert eqx.tree_equal(trade.model, expected())


def test_every_model_and_product_without_a_function_has_a_word():
    exported = [getattr(sd, name) for name in sd.__all__]
    classes = [each for each in exported if isinstance(each, type)]
    concrete = {each for each in classes if issubclass(each, sd.Model | sd.Product)}
    wrappers = {sd.Barrier, sd.Bermudan, sd.ShortRate}
    known = {*catalogue.MODELS.values(), *catalogue.PRODUCTS.values(), *wrappers}
    assert concrete - known == {sd.Model, sd.Product, sd.LocalVol, sd.SDE, sd.Payoff}


@pytest.mark.parametrize(("cells", "expected"), PRODUCTS)
def test_product(cells, expected, build):
    (trade,), _ = build(cells)
    assert eqx.tree_equal(trade.product, expected())
    assert trade.quantity == 1


@pytest.mark.parametrize("correlation", ["0.1|0.2|0.3", "1|0.1|0.2|0.1|1|0.3|0.2|0.3|1"])
def test_correlation_as_a_triangle_or_a_matrix(correlation, build):
    (trade,), _ = build(THREE | {"product": "best_of", "correlation": correlation})
    matrix = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    assert eqx.tree_equal(trade.model, sd.BlackScholes([40, 50, 60], 0.05, 0.3, correlation=matrix))


def test_a_new_model_takes_one_line(build, monkeypatch):
    class Shifted:
        def __init__(self, spot, rate, vol, displacement):
            self.displacement = displacement

    monkeypatch.setitem(catalogue.MODELS, "shifted", Shifted)
    (trade,), _ = build({"model": "Shifted", "displacement": 2.5})
    assert trade.model.displacement == 2.5


@pytest.mark.parametrize(
    ("cells", "column", "cause"),
    [
        ({"product": "asain"}, "product", "did you mean asian?"),
        ({"product": ""}, "product", "missing"),
        ({"product": "barrier"}, "product", "lower or upper"),
        ({"model": "sabr"}, "model", "not one of black_scholes"),
        ({"spot": ""}, "spot", "missing"),
        ({"strike": ""}, "strike", "missing"),
        ({"product": "asian"}, "fixings", "missing"),
        ({"product": "asian", "fixings": 4, "maturity": ""}, "maturity", "missing"),
        ({"upper": 70}, "monitoring", "missing"),
        ({"monitoring": 12}, "monitoring", "no lower or upper"),
        ({"fixings": 12}, "fixings", "does not apply to European"),
        ({"product": "basket", "weights": "1|1"} | THREE, "weights", "has 2 entries"),
        ({"product": "best_of"} | THREE | {"correlation": "0.1|0.2"}, "correlation", "2 entries"),
        ({"product": "best_of"} | THREE | {"correlation": -0.9}, "correlation", "definite"),
        ({"vol": -0.3}, "vol", "-0.3"),
        ({"product": "asian", "fixings": "1|0.5"}, "fixings", "increas"),
        ({"product": "bermudan"}, "exercise", "missing"),
        ({"exercise": "American"}, "exercise", "gives no dates"),
        ({"exercise": "1|2"}, "exercise", "after the maturity"),
        ({"vol": "1Y:30"}, "vol", "ambiguous"),
        ({"vol": "2Y:0.3|1Y:0.2"}, "vol", "increase"),
        ({"vol": "1Y:0.3|0.2"}, "vol", "not a curve"),
        ({"kappa": 2}, "kappa", "does not apply"),
        (HESTON | {"theta": 9}, "theta", "ambiguous"),
        (HESTON | {"rho": -70}, "rho", "between -1 and 1"),
        (HESTON | {"scheme": "eular"}, "scheme", "did you mean euler?"),
        (HESTON | {"steps": 10**6}, "steps", "past the limit"),
        ({"model": "hw", "spot": "", "kappa": 0.1, "vol": 1}, "vol", "ambiguous"),
    ],
)
def test_bad_row(cells, column, cause, build):
    built, (message,) = build({}, cells)
    assert [trade.row for trade in built] == [2]
    assert message.startswith(f"row 3, column {column}:")
    assert cause in message


@pytest.mark.parametrize("cells", [{"product": "best_of"}, THREE])
def test_the_wrong_number_of_assets_is_found_before_pricing(cells, build):
    built, (message,) = build(cells)
    assert not built
    assert "asset" in message


def test_an_asian_without_a_strike_is_pointed_out(save):
    rows = read_book(save("id,product,strike\na,asian,50\nb,asian,\nc,lookback,")).rows
    assert trades.remarks(rows) == ["row 3: no strike, so the average is the strike"]


def test_the_key_depends_on_the_seed_and_the_terms_alone(build):
    asian = {"product": "asian", "fixings": 3}
    same = [
        asian | {"id": "renamed", "quantity": -5},
        asian | {"product": "ASIAN", "maturity": "12M", "vol": "30%", "strike": "5e1"},
        asian | {"kind": "C", "model": "Black-Scholes", "dividend": 0},
        asian | {"fixings": "4M|8M|1Y", "maturity": ""},
    ]
    different = [asian | {"kind": "put"}, asian | {"fixings": 4}, asian | {"strike": 50.0001}]

    def keys(*rows, seed=0):
        built, messages = build(*rows)
        assert not messages
        return [tuple(trade_key(trade, seed)) for trade in built]

    (alone,) = keys(asian)
    together = keys(*different, *same)
    assert together[3:] == [alone] * 4
    assert len({alone, *together[:3], *keys(asian, seed=1)}) == 5
