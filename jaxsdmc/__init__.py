"""Differentiable Monte Carlo pricing in JAX."""

from jaxsdmc import plots
from jaxsdmc.analysis.angles import angles
from jaxsdmc.analysis.compare import compare
from jaxsdmc.analysis.comparison import Comparison
from jaxsdmc.calibration.verb import Calibration, calibrate
from jaxsdmc.core.dates import Continuously, Dates, grid
from jaxsdmc.core.directions import Directions
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import Integrand
from jaxsdmc.core.method import Block, Method, Plan
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.core.protocols import HasSpot, HasStrata
from jaxsdmc.directions.active_subspace import ActiveSubspace
from jaxsdmc.directions.brownian_bridge import BrownianBridge
from jaxsdmc.directions.ghs import GHS
from jaxsdmc.directions.learned import Learned
from jaxsdmc.directions.linear_approximation import LinearApproximation
from jaxsdmc.directions.linear_transformation import LinearTransformation
from jaxsdmc.directions.pca import PCA
from jaxsdmc.exercise.bermudan import Bermudan
from jaxsdmc.greeks.many import greeks_many
from jaxsdmc.greeks.result import Greeks
from jaxsdmc.greeks.verb import greeks
from jaxsdmc.methods.antithetic import Antithetic
from jaxsdmc.methods.auto import Auto
from jaxsdmc.methods.controls.variates import ControlVariates
from jaxsdmc.methods.controls.weighted import Weighted
from jaxsdmc.methods.importance.method import ImportanceSampling
from jaxsdmc.methods.latin_hypercube import LatinHypercube
from jaxsdmc.methods.moment_matching import MomentMatching
from jaxsdmc.methods.plain import Plain
from jaxsdmc.methods.preintegration.method import Preintegrated
from jaxsdmc.methods.quadratic_control import DetrendedSobol
from jaxsdmc.methods.sobol import Sobol
from jaxsdmc.methods.stratification.method import Stratified
from jaxsdmc.models.black_scholes import BlackScholes
from jaxsdmc.models.cev import CEV
from jaxsdmc.models.cir import CIR
from jaxsdmc.models.curve import Curve
from jaxsdmc.models.heston import Heston
from jaxsdmc.models.hull_white import HullWhite
from jaxsdmc.models.local_vol import LocalVol
from jaxsdmc.models.merton import Merton
from jaxsdmc.models.schemes.euler import Euler
from jaxsdmc.models.schemes.milstein import Milstein
from jaxsdmc.models.schemes.runge_kutta import RungeKutta
from jaxsdmc.models.schemes.weak_order2 import WeakOrder2
from jaxsdmc.models.sde import SDE
from jaxsdmc.models.short_rate import ShortRate
from jaxsdmc.models.variance_gamma import VarianceGamma
from jaxsdmc.numerics.annotations import continuous, smooth
from jaxsdmc.pricing.many import price_many
from jaxsdmc.pricing.price import expectation, plan, price
from jaxsdmc.pricing.simulate import simulate
from jaxsdmc.pricing.upper_bound import upper_bound
from jaxsdmc.products.asian import Asian
from jaxsdmc.products.autocallable import Autocallable
from jaxsdmc.products.barrier import Barrier
from jaxsdmc.products.basket import Basket
from jaxsdmc.products.bond import BondOption, ZeroCouponBond
from jaxsdmc.products.bridge import Bridge
from jaxsdmc.products.cliquet import Cliquet
from jaxsdmc.products.digital import Digital
from jaxsdmc.products.european import European
from jaxsdmc.products.lookback import Lookback
from jaxsdmc.products.padding import padded
from jaxsdmc.products.payoff import Payoff
from jaxsdmc.products.rainbow import BestOf, WorstOf
from jaxsdmc.products.range_accrual import RangeAccrual
from jaxsdmc.products.tarf import TARF
from jaxsdmc.runtime.cache_folder import use_cache
from jaxsdmc.sdmc.database import Database
from jaxsdmc.sdmc.method import SDMC
from jaxsdmc.stepping.multilevel import Multilevel
from jaxsdmc.stepping.richardson import Richardson

__version__ = "0.1.0"

__all__ = [
    "CEV",
    "CIR",
    "GHS",
    "PCA",
    "SDE",
    "SDMC",
    "TARF",
    "ActiveSubspace",
    "Antithetic",
    "Asian",
    "Auto",
    "Autocallable",
    "Barrier",
    "Basket",
    "Bermudan",
    "BestOf",
    "BlackScholes",
    "Block",
    "BondOption",
    "Bridge",
    "BrownianBridge",
    "Calibration",
    "Cliquet",
    "Comparison",
    "Continuously",
    "ControlVariates",
    "Curve",
    "Database",
    "Dates",
    "DetrendedSobol",
    "Digital",
    "Directions",
    "Estimate",
    "Euler",
    "European",
    "Greeks",
    "HasSpot",
    "HasStrata",
    "Heston",
    "HullWhite",
    "ImportanceSampling",
    "Integrand",
    "LatinHypercube",
    "Learned",
    "Leg",
    "LinearApproximation",
    "LinearTransformation",
    "LocalVol",
    "Lookback",
    "Merton",
    "Method",
    "Milstein",
    "Model",
    "MomentMatching",
    "Multilevel",
    "Path",
    "Payoff",
    "Plain",
    "Plan",
    "Preintegrated",
    "Product",
    "RangeAccrual",
    "Richardson",
    "RungeKutta",
    "ShortRate",
    "Sobol",
    "Stratified",
    "VarianceGamma",
    "WeakOrder2",
    "Weighted",
    "WorstOf",
    "ZeroCouponBond",
    "angles",
    "calibrate",
    "compare",
    "continuous",
    "expectation",
    "greeks",
    "greeks_many",
    "grid",
    "padded",
    "plan",
    "plots",
    "price",
    "price_many",
    "simulate",
    "smooth",
    "upper_bound",
    "use_cache",
]
