"""Train a PyTorch module on the Riesz risk.

The generator stays in NumPy: its gradient with respect to v is handed to `backward`, so any
divergence works, a user's own included.
"""

from __future__ import annotations

import threading
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch

from directdml.arrays.problem import Array, Problem
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import holdouts
from directdml.compute.runtime import checkpoint
from directdml.errors import ConvergenceError, DataError
from directdml.risk.divergences.base import Generator
from directdml.risk.points import Points
from directdml.spelling import call

_GLOBAL_STATE = threading.Lock()
"""PyTorch's seed and thread count belong to the process, so fits take turns."""
MOST_STEPS = 100
"""Batches in an epoch. On a larger table each epoch takes a fresh random share of the rows."""


class Settings(Protocol):
    """The parameters of `NeuralRiesz` that training reads."""

    module: Any
    hidden_layer_sizes: tuple[int, ...]
    max_alpha: float | None
    max_epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    early_stopping: bool
    patience: int


@dataclass(frozen=True)
class Network:
    """v = constant + unit·module(arm, standardised x)."""

    module: torch.nn.Module
    scaler: Scaler
    constants: Array
    unit: float

    def inputs(self, x: Array, arm: Array) -> torch.Tensor:
        n_arms = len(self.constants)
        indicators = np.eye(n_arms)[arm][:, int(n_arms <= 2) :]
        columns = np.hstack([indicators, self.scaler(x)])
        dtype = torch.float32 if self.module is None else next(self.module.parameters()).dtype
        return torch.as_tensor(columns if columns.size else np.zeros((len(x), 1)), dtype=dtype)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        output = self.module(inputs)
        if output.numel() != len(inputs):
            raise DataError(f"The module must give one value per row, not {tuple(output.shape)}.")
        return self.unit * output.reshape(-1)

    def __call__(self, x: Array) -> Array:
        with torch.no_grad():
            arms = range(len(self.constants))
            columns = [self.forward(self.inputs(x, np.full(len(x), a))).numpy() for a in arms]
        return np.column_stack(columns) + self.constants


def _default_module(n_inputs: int, widths: tuple[int, ...]) -> torch.nn.Module:
    layers = []
    for width in widths:
        layers += [torch.nn.Linear(n_inputs, width), torch.nn.SiLU()]
        n_inputs = width
    last = torch.nn.Linear(n_inputs, 1)
    torch.nn.init.zeros_(last.weight)
    torch.nn.init.zeros_(last.bias)
    return torch.nn.Sequential(*layers, last)


def _linearise(problem: Problem) -> tuple[Problem, Array]:
    """Move stand-ins for a derivative onto the observed points, with each row's factor of ∂v."""
    slope, terms = np.zeros(len(problem)), []
    for term in problem.terms:
        if term.offset is not None:
            slope += term.coef * term.offset
            term = replace(term, dose=None, offset=None)
        terms.append(term)
    return replace(problem, terms=tuple(terms)), slope * problem.weight / problem.weight.sum()


def _corrected(
    points: Points, generator: Generator, v: Array, gradient: Array, bound: float
) -> Array:
    """The gradient under the non-negative correction.

    With ℓ = g* shifted to be non-negative, Σ mass·ℓ − Σ|coef|·ℓ/R cannot be negative in the
    population. On a batch where it is, it is clamped out of the risk and pushed back up to zero.
    """
    least = generator.confine(np.zeros(len(v)), points.sign, points.floor, 1e-9)
    value, alpha, _ = generator.conjugate(v, points.sign, points.floor)
    shifted = value - least * v + generator.g(least, points.sign, points.floor)
    net = points.mass - np.abs(points.coef) / bound
    return gradient if net @ shifted >= 0 else gradient - 2 * net * (alpha - least)


class _Trainer:
    def __init__(self, settings: Settings, problem: Problem, generator: Generator) -> None:
        problem, slope = _linearise(problem)
        self.settings, self.generator, self.points = settings, generator, Points.of(problem)
        points, scaler = self.points, Scaler.fit(problem.x, problem.weight)
        constants = points.constants(generator)
        self.slope = None
        size = np.abs(np.bincount(points.arm, points.coef)).sum()
        if slope.any():
            self.slope = slope[points.owner] * (points.origin == 0) / scaler.scale[0]
            size += np.abs(self.slope).sum()
        curvature = points.derivatives(generator, constants[points.arm])[2].sum()
        network = Network(None, scaler, constants, float(min(size / curvature, 1e6)) or 1.0)
        if generator.needs_sign and not 0.3 < network.unit < 3:
            network = replace(network, unit=float(np.clip(network.unit, 0.3, 3)))
        width = network.inputs(problem.x[:1], problem.arm[:1]).shape[1]
        module = settings.module
        if module is None:
            module = _default_module(width, settings.hidden_layer_sizes)
        module = deepcopy(module) if isinstance(module, torch.nn.Module) else module(width)
        self.network = replace(network, module=module)
        self.inputs = self.network.inputs(points.x, points.arm)

    def _pass(self, chosen: Array) -> tuple[Points, torch.Tensor, Array, torch.Tensor]:
        """The points, the network's output, v, and the derivative part of m(W, v)."""
        inputs, points = self.inputs[chosen], self.points.take(chosen)
        output = self.network.forward(inputs.requires_grad_(self.slope is not None))
        derivative = torch.zeros(())
        if self.slope is not None:
            (partials,) = torch.autograd.grad(output.sum(), inputs, create_graph=True)
            dose = inputs.shape[1] - points.problem.x.shape[1]
            derivative = (partials[:, dose] * torch.as_tensor(self.slope[chosen])).sum()
        return (
            points,
            output,
            output.detach().numpy() + self.network.constants[points.arm],
            derivative,
        )

    def risk(self, chosen: Array) -> float:
        self.network.module.eval()
        points, _, v, derivative = self._pass(chosen)
        return points.risk(self.generator, v) - float(derivative.detach())

    def step(self, chosen: Array, optimiser: torch.optim.Optimizer, scale: float) -> bool:
        """One update, or False if the gradient has overflowed."""
        self.network.module.train()
        points, output, v, derivative = self._pass(chosen)
        gradient = points.derivatives(self.generator, v)[1]
        if self.settings.max_alpha is not None:
            with np.errstate(all="ignore"):
                gradient = _corrected(points, self.generator, v, gradient, self.settings.max_alpha)
        optimiser.zero_grad()
        (scale * ((output * torch.as_tensor(gradient)).sum() - derivative)).backward()
        norm = torch.nn.utils.clip_grad_norm_(self.network.module.parameters(), 10.0)
        if finite := bool(torch.isfinite(norm)):
            optimiser.step()
        return finite

    def run(self, rng: np.random.Generator) -> list[float]:
        settings, problem, module = self.settings, self.points.problem, self.network.module
        masks = holdouts(problem, 5, rng)
        if not masks:
            raise DataError(
                f"{call('NeuralRiesz')} needs enough rows in each arm to hold some out."
            )
        held, owner = masks[0], self.points.owner
        share, validation = problem.mean(held), np.flatnonzero(held[owner])
        training = np.flatnonzero(~held[owner])
        n_batches = max(1, int((~held).sum()) // settings.batch_size)
        optimiser = torch.optim.AdamW(
            module.parameters(), settings.learning_rate, weight_decay=settings.weight_decay
        )
        history, best = [self.risk(validation) / share], deepcopy(module.state_dict())
        for _ in range(settings.max_epochs):
            checkpoint()
            batch = (rng.permutation(len(problem)) % n_batches)[owner[training]]
            order = np.argsort(batch, kind="stable")
            groups = np.split(training[order], np.flatnonzero(np.diff(batch[order])) + 1)
            finite = all(self.step(group, optimiser, n_batches) for group in groups[:MOST_STEPS])
            if not finite and not settings.early_stopping:
                raise ConvergenceError(
                    "The network's gradient overflowed. Use early_stopping=True, set max_alpha, "
                    "or lower the learning rate."
                )
            history.append(self.risk(validation) / share if finite else np.inf)
            stale = len(history) - 1 - int(np.argmin(history))
            if stale == 0:
                best = deepcopy(module.state_dict())
            if settings.early_stopping and (stale >= settings.patience or not finite):
                break
        if settings.early_stopping:
            module.load_state_dict(best)
        module.double().eval()
        return history


def train(
    settings: Settings, problem: Problem, generator: Generator, rng: np.random.Generator
) -> tuple[Network, list[float]]:
    """The trained network, and its held-out risk after each epoch."""
    with _GLOBAL_STATE, torch.random.fork_rng(devices=[]):
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        torch.manual_seed(int(rng.integers(2**31)))
        try:
            trainer = _Trainer(settings, problem, generator)
            return trainer.network, trainer.run(rng)
        finally:
            torch.set_num_threads(threads)
