"""BART with a propensity covariate (Hill, 2011; Hahn, Murray and Carvalho, 2020), by stochtree."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.designs.simulated import Draw

BURN_IN, SAMPLES = 100, 300
PROPENSITY_TREES, PROPENSITY_SAMPLES = 50, 50
BATCHES = 6


def _sampled(x: np.ndarray, y: np.ndarray, seed: int, trees: int, **chain: Any) -> Any:
    """The library's priors, with a probit link for a binary outcome."""
    from stochtree import BARTModel, OutcomeModel

    general: dict[str, Any] = {"random_seed": seed, "num_threads": 1}
    if np.isin(y, (0, 1)).all():
        general |= {
            "outcome_model": OutcomeModel("binary", "probit"),
            "sample_sigma2_global": False,
        }
    model = BARTModel()
    forest = {"num_trees": trees}
    model.sample(x, y, num_gfr=0, general_params=general, mean_forest_params=forest, **chain)
    return model


def _means(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    from scipy.stats import norm

    return norm.cdf(values) if np.isin(y, (0, 1)).all() else values


def bart(draw: Draw, seed: int) -> dict[str, float]:
    """The ATE's posterior mean, its 95% interval, and the chain's own error in that mean."""
    x = draw.data.drop(columns=["y", "d"]).to_numpy()
    y, d = draw.data.y.to_numpy(), draw.data.d.to_numpy()
    short = {"num_burnin": PROPENSITY_SAMPLES, "num_mcmc": PROPENSITY_SAMPLES}
    chance = _means(_sampled(x, d, seed, PROPENSITY_TREES, **short).y_hat_train, d).mean(axis=1)
    seen, switched = (np.column_stack([arm, chance, x]) for arm in (d, 1 - d))
    model = _sampled(seen, y, seed, 200, X_test=switched, num_burnin=BURN_IN, num_mcmc=SAMPLES)
    effects = (2 * d - 1)[:, None] * (_means(model.y_hat_train, y) - _means(model.y_hat_test, y))
    # The Bayesian bootstrap makes the interval one for the population, as the truth is.
    weights = np.random.default_rng(seed).dirichlet(np.ones(len(y)), SAMPLES).T
    low, high = np.quantile((weights * effects).sum(axis=0), [0.025, 0.975])
    batches = effects.mean(axis=0).reshape(BATCHES, -1).mean(axis=1)
    chain_error = batches.std(ddof=1) / np.sqrt(BATCHES)
    return {"estimate": effects.mean(), "low": low, "high": high, "chain_error": chain_error}
