"""QuantLib's Monte Carlo engines for Heston, on a reference case with a year to run."""

import QuantLib as ql

import jaxsdmc as sd


def price(model, product, seed, samples, steps, **settings):
    """Months of 30 days in a year of 360 put its dates on the case's times."""
    today, days = ql.Date(4, 1, 2027), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, float(each), days))
        for each in (model.rate, model.dividend)
    )
    variance = map(float, (model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho))
    process = ql.HestonProcess(
        *curves, ql.QuoteHandle(ql.SimpleQuote(float(model.spot))), *variance
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, float(product.strike))
    exercise = ql.EuropeanExercise(today + round(360 * float(product.maturity)))
    if isinstance(product, sd.Asian):
        fixings = [today + round(360 * time) for time in product.times.values]
        option = ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic, 0.0, 0, fixings, payoff, exercise
        )
        engine = ql.MCDiscreteArithmeticAPHestonEngine
    else:
        option, engine = ql.VanillaOption(payoff, exercise), ql.MCEuropeanHestonEngine
    option.setPricingEngine(
        engine(
            process,
            "pseudorandom",
            timeSteps=steps,
            requiredSamples=samples,
            seed=seed + 1,
            **settings,
        )
    )
    return option.NPV(), option.errorEstimate()
