"""Direct debiased machine learning: effects, balancing weights and density ratios in one call.

Names load on first use, so importing the package and starting the command line are instant.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from directdml.analyses.sensitivity import Sensitivity
    from directdml.api.estimate import estimate
    from directdml.api.ratio import DensityRatio, density_ratio
    from directdml.api.weights import balancing_weights
    from directdml.errors import (
        Caution,
        ConvergenceError,
        DataError,
        DataWarning,
        EstimationWarning,
        OverlapWarning,
    )
    from directdml.estimands.arms import ATC, ATE, ATT, DiD, PotentialOutcomeMean
    from directdml.estimands.cross_sections import CrossSectionDiD
    from directdml.estimands.dose_response import DoseResponse
    from directdml.estimands.doses import AME, Shift
    from directdml.estimands.functional import Functional
    from directdml.estimands.instruments import LATE
    from directdml.estimands.mediation import Mediation
    from directdml.estimands.nonlinear import NonlinearFunctional
    from directdml.estimands.overlap_population import ATO
    from directdml.estimands.quantiles import QuantileEffect
    from directdml.estimands.regimes import Regime
    from directdml.estimands.staggered import StaggeredDiD
    from directdml.estimands.survival import Survival
    from directdml.estimands.transport import CovariateShift
    from directdml.files.reading import read_table
    from directdml.inference.estimate import Estimate, delta_method, odds_ratio, risk_ratio
    from directdml.learners.riesz.boosted import BoostedRiesz
    from directdml.learners.riesz.forest import ForestRiesz
    from directdml.learners.riesz.kernel import KernelRiesz
    from directdml.learners.riesz.known import KnownPropensity
    from directdml.learners.riesz.linear import LinearRiesz
    from directdml.learners.riesz.matching import MatchingRiesz
    from directdml.learners.riesz.neural import NeuralRiesz
    from directdml.learners.riesz.propensity import PropensityRiesz
    from directdml.learners.riesz.stacked import StackedRiesz
    from directdml.learners.riesz.telescoping import TelescopingRiesz
    from directdml.report.result import Result
    from directdml.report.result_set import ResultSet
    from directdml.report.weights import Weights
    from directdml.risk.divergences.custom import Divergence
    from directdml.risk.divergences.generators import Bounded, Hyperbolic, Power

_EXPORTS = {
    "analyses.sensitivity": ["Sensitivity"],
    "api.estimate": ["estimate"],
    "api.ratio": ["DensityRatio", "density_ratio"],
    "api.weights": ["balancing_weights"],
    "errors": [
        "Caution",
        "ConvergenceError",
        "DataError",
        "DataWarning",
        "EstimationWarning",
        "OverlapWarning",
    ],
    "estimands.arms": ["ATC", "ATE", "ATT", "DiD", "PotentialOutcomeMean"],
    "estimands.cross_sections": ["CrossSectionDiD"],
    "estimands.dose_response": ["DoseResponse"],
    "estimands.doses": ["AME", "Shift"],
    "estimands.functional": ["Functional"],
    "estimands.instruments": ["LATE"],
    "estimands.mediation": ["Mediation"],
    "estimands.nonlinear": ["NonlinearFunctional"],
    "estimands.overlap_population": ["ATO"],
    "estimands.quantiles": ["QuantileEffect"],
    "estimands.regimes": ["Regime"],
    "estimands.staggered": ["StaggeredDiD"],
    "estimands.survival": ["Survival"],
    "estimands.transport": ["CovariateShift"],
    "files.reading": ["read_table"],
    "inference.estimate": ["Estimate", "delta_method", "odds_ratio", "risk_ratio"],
    "learners.riesz.boosted": ["BoostedRiesz"],
    "learners.riesz.forest": ["ForestRiesz"],
    "learners.riesz.kernel": ["KernelRiesz"],
    "learners.riesz.known": ["KnownPropensity"],
    "learners.riesz.linear": ["LinearRiesz"],
    "learners.riesz.matching": ["MatchingRiesz"],
    "learners.riesz.neural": ["NeuralRiesz"],
    "learners.riesz.propensity": ["PropensityRiesz"],
    "learners.riesz.stacked": ["StackedRiesz"],
    "learners.riesz.telescoping": ["TelescopingRiesz"],
    "report.result": ["Result"],
    "report.result_set": ["ResultSet"],
    "report.weights": ["Weights"],
    "risk.divergences.custom": ["Divergence"],
    "risk.divergences.generators": ["Bounded", "Hyperbolic", "Power"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = [
    "AME",
    "ATC",
    "ATE",
    "ATO",
    "ATT",
    "LATE",
    "BoostedRiesz",
    "Bounded",
    "Caution",
    "ConvergenceError",
    "CovariateShift",
    "CrossSectionDiD",
    "DataError",
    "DataWarning",
    "DensityRatio",
    "DiD",
    "Divergence",
    "DoseResponse",
    "Estimate",
    "EstimationWarning",
    "ForestRiesz",
    "Functional",
    "Hyperbolic",
    "KernelRiesz",
    "KnownPropensity",
    "LinearRiesz",
    "MatchingRiesz",
    "Mediation",
    "NeuralRiesz",
    "NonlinearFunctional",
    "OverlapWarning",
    "PotentialOutcomeMean",
    "Power",
    "PropensityRiesz",
    "QuantileEffect",
    "Regime",
    "Result",
    "ResultSet",
    "Sensitivity",
    "Shift",
    "StackedRiesz",
    "StaggeredDiD",
    "Survival",
    "TelescopingRiesz",
    "Weights",
    "balancing_weights",
    "delta_method",
    "density_ratio",
    "estimate",
    "odds_ratio",
    "read_table",
    "risk_ratio",
]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'directdml' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"directdml.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
