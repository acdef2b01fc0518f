"""QuantLib's Longstaff-Schwartz engine, which may exercise on each of its time steps."""

import numpy as np
import QuantLib as ql


def price(model, bermudan, seed, samples, training, order, antithetic):
    """The value and its standard error, for evenly spaced dates and a maturity of whole years."""
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, float(each), days))
        for each in (model.rate, model.dividend)
    )
    vol = ql.BlackConstantVol(today, ql.NullCalendar(), float(model.vol), days)
    spot = ql.QuoteHandle(ql.SimpleQuote(float(model.spot)))
    process = ql.BlackScholesMertonProcess(
        spot, dividend, rate, ql.BlackVolTermStructureHandle(vol)
    )
    terms = bermudan.product
    kind = ql.Option.Put if terms.kind == "put" else ql.Option.Call
    expiry = today + int(np.round(365 * float(terms.maturity)))
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(kind, float(terms.strike)), ql.AmericanExercise(today, expiry)
    )
    engine = ql.MCAmericanEngine(
        process,
        "pseudorandom",
        timeSteps=len(bermudan.times),
        antitheticVariate=antithetic,
        requiredSamples=samples,
        seed=seed + 1,
        polynomOrder=order,
        nCalibrationSamples=training,
    )
    option.setPricingEngine(engine)
    return option.NPV(), option.errorEstimate()
