# The public names. `__init__.py` reads these imports, and makes each when it is first needed.

from . import plots
from .analysis.angles import angles
from .analysis.compare import compare
from .analysis.comparison import Comparison
from .calibration.verb import Calibration, calibrate
from .core.dates import Continuously, Dates, grid
from .core.directions import Directions
from .core.estimate import Estimate
from .core.integrand import Integrand
from .core.method import Block, Method, Plan
from .core.model import Model
from .core.path import Path
from .core.product import Leg, Product
from .core.protocols import HasSpot, HasStrata
from .directions.active_subspace import ActiveSubspace
from .directions.brownian_bridge import BrownianBridge
from .directions.ghs import GHS
from .directions.learned import Learned
from .directions.linear_approximation import LinearApproximation
from .directions.linear_transformation import LinearTransformation
from .directions.pca import PCA
from .exercise.bermudan import Bermudan
from .greeks.many import greeks_many
from .greeks.result import Greeks
from .greeks.verb import greeks
from .methods.antithetic import Antithetic
from .methods.auto import Auto
from .methods.controls.variates import ControlVariates
from .methods.controls.weighted import Weighted
from .methods.importance.method import ImportanceSampling
from .methods.latin_hypercube import LatinHypercube
from .methods.moment_matching import MomentMatching
from .methods.plain import Plain
from .methods.preintegration.method import Preintegrated
from .methods.quadratic_control import DetrendedSobol
from .methods.sobol import Sobol
from .methods.stratification.method import Stratified
from .models.black_scholes import BlackScholes
from .models.cev import CEV
from .models.cir import CIR
from .models.curve import Curve
from .models.heston import Heston
from .models.hull_white import HullWhite
from .models.local_vol import LocalVol
from .models.merton import Merton
from .models.schemes.euler import Euler
from .models.schemes.milstein import Milstein
from .models.schemes.runge_kutta import RungeKutta
from .models.schemes.weak_order2 import WeakOrder2
from .models.sde import SDE
from .models.short_rate import ShortRate
from .models.variance_gamma import VarianceGamma
from .numerics.annotations import continuous, smooth
from .pricing.many import price_many
from .pricing.price import expectation, plan, price
from .pricing.simulate import simulate
from .pricing.upper_bound import upper_bound
from .products.asian import Asian
from .products.autocallable import Autocallable
from .products.barrier import Barrier
from .products.basket import Basket
from .products.bond import BondOption, ZeroCouponBond
from .products.bridge import Bridge
from .products.cliquet import Cliquet
from .products.digital import Digital
from .products.european import European
from .products.lookback import Lookback
from .products.padding import padded
from .products.payoff import Payoff
from .products.rainbow import BestOf, WorstOf
from .products.range_accrual import RangeAccrual
from .products.tarf import TARF
from .runtime.cache_folder import use_cache
from .sdmc.database import Database
from .sdmc.method import SDMC
from .stepping.multilevel import Multilevel
from .stepping.richardson import Richardson

__version__: str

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
