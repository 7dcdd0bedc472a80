"""Quasi-Monte Carlo pricing of path-dependent derivatives in JAX."""

from jaxqmc import transforms
from jaxqmc._books.price.pricing import book_risk, price_book
from jaxqmc._books.read.load import load_book
from jaxqmc._books.trade import Trade
from jaxqmc._calibration.calibrate import Calibration, calibrate
from jaxqmc._calibration.implied import implied_volatility
from jaxqmc._calibration.swaptions import SwaptionQuotes
from jaxqmc._calibration.vanilla import vanilla_price
from jaxqmc._chains.chain import Chain, read_chain
from jaxqmc._core.dates import valuation_date, year_fraction
from jaxqmc._core.derivatives import DerivativeError, DerivativeWarning
from jaxqmc._core.pytree import static
from jaxqmc._exercise.policy import ExercisePolicy
from jaxqmc._exposure.collateral import Collateral
from jaxqmc._exposure.exposure import exposure
from jaxqmc._exposure.profiles import Exposure
from jaxqmc._exposure.simulate import simulate
from jaxqmc._integration.estimate import Estimate
from jaxqmc._integration.expect import expect
from jaxqmc._integration.paper.effective_dimension import EffectiveDimension, effective_dimension
from jaxqmc._integration.paper.exponential_sum import ExponentialSum
from jaxqmc._integration.paper.linear_share import linear_share
from jaxqmc._integration.paper.lt import LT, lt_transform
from jaxqmc._integration.paper.reduction import reduce_dimension
from jaxqmc._integration.paper.regression import regression_transform
from jaxqmc._market.business_days import business_schedule
from jaxqmc._market.curve import Curve
from jaxqmc._market.dividends import Dividends
from jaxqmc._market.quoted_curve import quoted_curve
from jaxqmc._market.schedule import schedule
from jaxqmc._models.base import Model
from jaxqmc._models.black_scholes import BlackScholes
from jaxqmc._models.heston.model import Heston
from jaxqmc._models.hybrid.hybrid import Hybrid
from jaxqmc._models.hybrid.quanto import Quanto
from jaxqmc._models.jumps.bates import Bates
from jaxqmc._models.jumps.merton import Merton
from jaxqmc._models.leverage.leveraged import Leveraged
from jaxqmc._models.leverage.stochastic_local import StochasticLocalVolatility
from jaxqmc._models.levy.normal_inverse_gaussian import NormalInverseGaussian
from jaxqmc._models.levy.variance_gamma import VarianceGamma
from jaxqmc._models.local.implied.surface import ImpliedSurface
from jaxqmc._models.local.local_surface import LocalSurface
from jaxqmc._models.local.model import LocalVolatility
from jaxqmc._models.rates.hull_white import HullWhite
from jaxqmc._models.rough.model import RoughBergomi
from jaxqmc._paths.path import Path, State, Step
from jaxqmc._plots.boundary import plot_boundary
from jaxqmc._plots.compare import compare
from jaxqmc._plots.comparison import Comparison
from jaxqmc._plots.exposure import plot_exposure
from jaxqmc._plots.surfaces import plot_surfaces
from jaxqmc._points.lattice import Lattice
from jaxqmc._points.pseudo_random import PseudoRandom
from jaxqmc._points.sobol import Sobol
from jaxqmc._pricing.bounds import Bounds, bounds
from jaxqmc._pricing.call_probabilities import CallProbabilities, call_probabilities
from jaxqmc._pricing.convergence import convergence
from jaxqmc._pricing.diagnosis import nan_path
from jaxqmc._pricing.exercise import ExerciseProbabilities, exercise_policy, exercise_probabilities
from jaxqmc._pricing.price import integrand, price
from jaxqmc._pricing.sensitivities.greeks import Greeks, greeks
from jaxqmc._pricing.solve import solve
from jaxqmc._products.asian import Asian
from jaxqmc._products.autocallable.contract import Autocallable
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.base import Product
from jaxqmc._products.cash import Cash
from jaxqmc._products.digital import Digital
from jaxqmc._products.european import European
from jaxqmc._products.lookback import Lookback
from jaxqmc._products.on_assets import OnAssets
from jaxqmc._products.payoff import Payoff, smooth_maximum, smooth_step
from jaxqmc._products.portfolio import Portfolio
from jaxqmc._products.rainbow import Rainbow
from jaxqmc._products.rates.swap import Cap, Swap
from jaxqmc._products.rates.swaption import Swaption
from jaxqmc._products.rights.american import American
from jaxqmc._products.rights.bermudan import Bermudan
from jaxqmc._products.rights.cancellable import Cancellable

__all__ = [
    "LT",
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Bates",
    "Bermudan",
    "BlackScholes",
    "Bounds",
    "Calibration",
    "CallProbabilities",
    "Cancellable",
    "Cap",
    "Cash",
    "Chain",
    "Collateral",
    "Comparison",
    "Curve",
    "DerivativeError",
    "DerivativeWarning",
    "Digital",
    "Dividends",
    "EffectiveDimension",
    "Estimate",
    "European",
    "ExercisePolicy",
    "ExerciseProbabilities",
    "ExponentialSum",
    "Exposure",
    "Greeks",
    "Heston",
    "HullWhite",
    "Hybrid",
    "ImpliedSurface",
    "Lattice",
    "Leveraged",
    "LocalSurface",
    "LocalVolatility",
    "Lookback",
    "Merton",
    "Model",
    "NormalInverseGaussian",
    "OnAssets",
    "Path",
    "Payoff",
    "Portfolio",
    "Product",
    "PseudoRandom",
    "Quanto",
    "Rainbow",
    "RoughBergomi",
    "Sobol",
    "State",
    "Step",
    "StochasticLocalVolatility",
    "Swap",
    "Swaption",
    "SwaptionQuotes",
    "Trade",
    "VarianceGamma",
    "book_risk",
    "bounds",
    "business_schedule",
    "calibrate",
    "call_probabilities",
    "compare",
    "convergence",
    "effective_dimension",
    "exercise_policy",
    "exercise_probabilities",
    "expect",
    "exposure",
    "greeks",
    "implied_volatility",
    "integrand",
    "linear_share",
    "load_book",
    "lt_transform",
    "nan_path",
    "plot_boundary",
    "plot_exposure",
    "plot_surfaces",
    "price",
    "price_book",
    "quoted_curve",
    "read_chain",
    "reduce_dimension",
    "regression_transform",
    "schedule",
    "simulate",
    "smooth_maximum",
    "smooth_step",
    "solve",
    "static",
    "transforms",
    "valuation_date",
    "vanilla_price",
    "year_fraction",
]
