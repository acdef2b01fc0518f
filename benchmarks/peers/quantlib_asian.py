"""QuantLib's Monte Carlo engine. It takes dates, so time is rescaled to fixings 5 days apart."""

import QuantLib as ql

from benchmarks.peers import DATES, RATE, SPOT, STRIKE, VOL


def price(seed, samples, generator="pseudorandom", **settings):
    today, days, years = ql.Date(4, 1, 2027), ql.Actual360(), 5 * DATES / 360
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE / years, days)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), VOL / years**0.5, days)
        ),
    )
    fixings = [today + 5 * (i + 1) for i in range(DATES)]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic,
        0.0,
        0,
        fixings,
        ql.PlainVanillaPayoff(ql.Option.Call, STRIKE),
        ql.EuropeanExercise(fixings[-1]),
    )
    option.setPricingEngine(
        ql.MCDiscreteArithmeticAPEngine(
            process, generator, requiredSamples=samples, seed=seed + 1, **settings
        )
    )
    return option.NPV(), option.errorEstimate() if generator == "pseudorandom" else None, samples
