"""Regressions through a link: logistic for a binary outcome, and logarithmic for a positive one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit, logit

from directdml.arrays.problem import Array, Predictor, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.errors import ConvergenceError
from directdml.learners.outcome.evidence import evidence_ridge, pooled_ridge
from directdml.learners.outcome.model import Features, LinearRegression, Moments
from directdml.learners.outcome.ridges import linear_features
from directdml.models import constants
from directdml.risk.newton import Penalty, minimise


@dataclass(frozen=True)
class _Logistic:
    index: LinearRegression
    bounds: tuple[float, float]

    def __call__(self, x: Array) -> Array:
        return self.bounds[0] + np.ptp(self.bounds) * expit(self.index(x))


class _LogLoss:
    """Minus the log-likelihood of a logistic regression, as `minimise` takes it."""

    costly, reach = True, 1e3

    def __init__(self, design: Array, events: Array, weight: Array) -> None:
        self.design, self.events, self.weight = design, events, weight
        self.scale = float(weight.sum())

    def gradient(self, theta: Array) -> tuple[float, Array]:
        index = self.design @ theta
        self.chance = expit(index)
        loss = self.weight @ (np.logaddexp(0, index) - self.events * index)
        return float(loss), (self.weight * (self.chance - self.events)) @ self.design

    def hessian(self, theta: Array, exact: bool) -> Array:
        scaled = self.design * np.sqrt(self.weight * self.chance * (1 - self.chance))[:, None]
        return scaled.T @ scaled


def logistic(seen: Problem, bounds: tuple[float, float]) -> Predictor:
    """Logistic regression with an intercept for each arm, and a weak prior on its slopes.

    Many outcomes share the design, and each starts from the slopes of the one before.
    """
    linear, n_arms, weight = linear_features(seen), len(seen.arms), seen.weight / seen.weight.mean()
    design = np.column_stack([np.ones(len(seen)), np.eye(n_arms)[seen.arm], linear(seen.x)])
    p = design.shape[1] - 1 - n_arms
    precisions = [0.0, 1 / constants.ARM_PRIOR, max(1.0, p / constants.LOGISTIC_PRIOR)]
    penalty = Penalty.of(np.repeat(precisions, [1, n_arms, p]), 1.0)
    all_events, theta = np.atleast_2d(seen.y == bounds[1]), np.zeros(design.shape[1])
    coef = np.zeros((len(all_events), 1 + p, n_arms))
    for of_outcome, events in zip(coef, all_events, strict=True):
        if events.all() or not events.any():
            of_outcome[0] = np.inf if events.all() else -np.inf
            continue
        theta[0] = logit(np.average(events, weights=weight))
        theta, reached = minimise(_LogLoss(design, events, weight), theta, penalty, 1e-7)
        if not reached:
            raise ConvergenceError("The logistic regression of the outcome did not converge.")
        of_outcome[0], of_outcome[1:] = theta[0] + theta[1 : 1 + n_arms], theta[1 + n_arms :, None]
    index = LinearRegression(linear, Scaler.identity(p), coef if seen.y.ndim > 1 else coef[0])
    return _Logistic(index, bounds)


def _log_linear(u: Array, y: Array, weight: Array) -> Array:
    """The intercept and slopes of log E[y], by reweighted ridge.

    The variance is a + b·mean + c·mean², which suits additive noise, counts and costs alike.
    """
    design, y = np.column_stack([np.ones(len(u)), u]), y / y.mean()
    coef, groups = np.zeros(design.shape[1]), np.r_[-1, np.zeros(u.shape[1], int)]
    for step in range(constants.REWEIGHTINGS):
        index = np.clip(design @ coef, -constants.LARGEST_LOG, constants.LARGEST_LOG)
        mean = variance = np.exp(index)
        if step >= constants.POISSON_REWEIGHTINGS:
            powers = np.column_stack([np.ones(len(u)), mean, mean**2]) / mean[:, None]
            variance = mean * (powers @ nnls(powers, (y - mean) ** 2 / mean)[0]) + 1e-12
        working = np.column_stack([design, index + (y - mean) / mean])
        weights = weight * mean**2 / variance
        gram = (working.T * (weights / weights.mean())) @ working
        move = evidence_ridge(gram, groups, len(u), constants.REWEIGHTING_ROUNDS)[0] - coef
        coef += move / max(1.0, np.abs(design @ move).max() / constants.LONGEST_LOG_STEP)
    return coef


@dataclass(frozen=True)
class _WithIndex:
    """The linear features, then an index of them and its exponential."""

    linear: Features
    coef: Array
    highest: float

    def __call__(self, x: Array) -> Array:
        u = self.linear(x)
        index = self.coef[0] + u @ self.coef[1:]
        # Beyond the training rows the exponential goes on as a line.
        growth = np.exp(np.minimum(index, self.highest)) * (1 + np.maximum(index - self.highest, 0))
        return np.column_stack([u, index, growth])


def exponential(seen: Problem) -> Predictor:
    """The largest arm's log-linear index, of which each arm then takes a line and an exponential.

    A small arm so borrows the direction in which the outcome grows, and learns only its departures.
    """
    linear, largest = linear_features(seen), seen.arm == np.bincount(seen.arm).argmax()
    u = linear(seen.x)
    coef = np.zeros(1 + u.shape[1])
    if seen.y[largest].mean() > 0:
        coef = _log_linear(u[largest], seen.y[largest], seen.weight[largest])
    features = _WithIndex(linear, coef, float(coef[0] + (u @ coef[1:]).max()))
    p = u.shape[1]
    spread, scaler = Scaler.fit(features(seen.x)[:, p:], seen.weight), Scaler.identity(p + 2)
    scaler.centre[p:], scaler.scale[p:] = spread.centre, spread.scale
    moments, groups = (
        Moments.of(Rows.unsampled(seen), features, scaler),
        np.r_[np.zeros(p, int), 1, 2],
    )
    return moments.regression(pooled_ridge(moments, groups, groups, constants.EXPONENTIAL_ROUNDS))
