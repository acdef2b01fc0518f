"""QuantLib's Monte Carlo engine. It takes dates, so time is rescaled to fixings 5 days apart."""

import QuantLib as ql

from benchmarks.peers import DATES, RATE, SPOT, STRIKE, VOL


def price(seed, samples, generator="pseudorandom", spot=SPOT, vol=VOL, **settings):
    today, days, years = ql.Date(4, 1, 2027), ql.Actual360(), 5 * DATES / 360
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE / years, days)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), vol / years**0.5, days)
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


def bumped(seed, samples, spot_bump, vol_bump, **settings):
    """Delta, gamma and vega by central differences, from five prices on common random numbers."""
    low, middle, high = (
        price(seed, samples, spot=SPOT + i * spot_bump, **settings)[0] for i in (-1, 0, 1)
    )
    calm, wild = (price(seed, samples, vol=VOL + i * vol_bump, **settings)[0] for i in (-1, 1))
    gamma = (high - 2 * middle + low) / spot_bump**2
    return (high - low) / (2 * spot_bump), gamma, (wild - calm) / (2 * vol_bump)
