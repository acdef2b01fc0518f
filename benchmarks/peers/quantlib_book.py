"""A book's row in QuantLib's Monte Carlo engines, with the variance reduction that they offer."""

import QuantLib as ql

TODAY = ql.Date(4, 1, 2027)
SPACING = 5  # QuantLib takes dates, so time is rescaled to observations so many days apart


def price(row, samples, seed):
    """The price and its standard error."""
    ql.Settings.instance().evaluationDate = TODAY
    dates = row.get("fixings") or row.get("monitoring") or 1
    process = _process(row, stretch=row["maturity"] / (SPACING * dates / 360))
    kind = ql.Option.Call if row["kind"] == "call" else ql.Option.Put
    payoff = ql.PlainVanillaPayoff(kind, row["strike"])
    exercise = ql.EuropeanExercise(TODAY + SPACING * dates)
    settings = {"requiredSamples": samples, "seed": seed, "antitheticVariate": True}

    if row["product"] == "asian":
        fixings = [TODAY + SPACING * (i + 1) for i in range(dates)]
        average = ql.Average.Arithmetic
        option = ql.DiscreteAveragingAsianOption(average, 0.0, 0, fixings, payoff, exercise)
        engine = ql.MCDiscreteArithmeticAPEngine(
            process, "pseudorandom", controlVariate=True, **settings
        )
    elif row["product"] == "barrier":
        side, level = ("Up", row["upper"]) if "upper" in row else ("Down", row["lower"])
        knock = getattr(ql.Barrier, side + row["knock"].title())
        option = ql.BarrierOption(knock, level, 0.0, payoff, exercise)
        # "Biased" means that the barrier is watched on the time steps alone, as in the book.
        engine = ql.MCBarrierEngine(
            process, "pseudorandom", timeSteps=dates, isBiased=True, **settings
        )
    else:
        option = ql.VanillaOption(payoff, exercise)
        engine = ql.MCEuropeanEngine(process, "pseudorandom", timeSteps=1, **settings)
    option.setPricingEngine(engine)
    return option.NPV(), option.errorEstimate()


def _process(row, stretch):
    days = ql.Actual360()
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, row[name] * stretch, days))
        for name in ("dividend", "rate")
    )
    vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), row["vol"] * stretch**0.5, days)
    spot = ql.QuoteHandle(ql.SimpleQuote(row["spot"]))
    return ql.BlackScholesMertonProcess(spot, dividend, rate, ql.BlackVolTermStructureHandle(vol))
