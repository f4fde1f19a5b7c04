"""Direct debiased machine learning: effects, balancing weights and density ratios in one call.

Names load on first use, so importing the package and starting the command line are instant.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from directdml.api.estimate import estimate
    from directdml.api.ratio import DensityRatio, density_ratio
    from directdml.api.weights import Weights, balancing_weights
    from directdml.diagnostics.sensitivity import Sensitivity
    from directdml.divergences.custom import Divergence
    from directdml.divergences.generators import Bounded, Hyperbolic, Power
    from directdml.errors import (
        Caution,
        ConvergenceError,
        DataError,
        DataWarning,
        EstimationWarning,
        OverlapWarning,
    )
    from directdml.estimands.continuous import AME, Shift
    from directdml.estimands.discrete import ATC, ATE, ATT, DiD, PotentialOutcomeMean
    from directdml.estimands.functional import Functional
    from directdml.estimands.transport import CovariateShift
    from directdml.report.derived import Estimate, delta_method, odds_ratio, risk_ratio
    from directdml.report.result import Result
    from directdml.riesz.boosted import BoostedRiesz
    from directdml.riesz.forest import ForestRiesz
    from directdml.riesz.kernel import KernelRiesz
    from directdml.riesz.linear import LinearRiesz
    from directdml.riesz.matching import MatchingRiesz
    from directdml.riesz.neural import NeuralRiesz
    from directdml.riesz.propensity import PropensityRiesz
    from directdml.riesz.stacked import StackedRiesz
    from directdml.riesz.telescoping import TelescopingRiesz
    from directdml.tables.files import read_table

_EXPORTS = {
    "api.estimate": ["estimate"],
    "api.ratio": ["DensityRatio", "density_ratio"],
    "api.weights": ["Weights", "balancing_weights"],
    "diagnostics.sensitivity": ["Sensitivity"],
    "divergences.custom": ["Divergence"],
    "divergences.generators": ["Bounded", "Hyperbolic", "Power"],
    "errors": [
        "Caution",
        "ConvergenceError",
        "DataError",
        "DataWarning",
        "EstimationWarning",
        "OverlapWarning",
    ],
    "estimands.continuous": ["AME", "Shift"],
    "estimands.discrete": ["ATC", "ATE", "ATT", "DiD", "PotentialOutcomeMean"],
    "estimands.functional": ["Functional"],
    "estimands.transport": ["CovariateShift"],
    "report.derived": ["Estimate", "delta_method", "odds_ratio", "risk_ratio"],
    "report.result": ["Result"],
    "riesz.boosted": ["BoostedRiesz"],
    "riesz.forest": ["ForestRiesz"],
    "riesz.kernel": ["KernelRiesz"],
    "riesz.linear": ["LinearRiesz"],
    "riesz.matching": ["MatchingRiesz"],
    "riesz.neural": ["NeuralRiesz"],
    "riesz.propensity": ["PropensityRiesz"],
    "riesz.stacked": ["StackedRiesz"],
    "riesz.telescoping": ["TelescopingRiesz"],
    "tables.files": ["read_table"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = [
    "AME",
    "ATC",
    "ATE",
    "ATT",
    "BoostedRiesz",
    "Bounded",
    "Caution",
    "ConvergenceError",
    "CovariateShift",
    "DataError",
    "DataWarning",
    "DensityRatio",
    "DiD",
    "Divergence",
    "Estimate",
    "EstimationWarning",
    "ForestRiesz",
    "Functional",
    "Hyperbolic",
    "KernelRiesz",
    "LinearRiesz",
    "MatchingRiesz",
    "NeuralRiesz",
    "OverlapWarning",
    "PotentialOutcomeMean",
    "Power",
    "PropensityRiesz",
    "Result",
    "Sensitivity",
    "Shift",
    "StackedRiesz",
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
