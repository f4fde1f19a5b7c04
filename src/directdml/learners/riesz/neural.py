"""A neural network for v. PyTorch is imported only when one is fitted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.arrays.rows import Rows
from directdml.errors import DataError, require_count
from directdml.learners.riesz.base import RieszLearner
from directdml.risk.divergences.generators import DivergenceOption
from directdml.risk.representer import Representer
from directdml.spelling import call
from directdml.study.estimand import Estimand


class NeuralRiesz(RieszLearner):
    """A network for v, trained by Adam on the risk. It needs the `neural` extra.

    Derivatives in a continuous treatment come from automatic differentiation. New rows get at most
    ten times the largest training weight, and a warning says when that binds.

    Parameters
    ----------
    divergence : str or divergence, default "auto"
        As for `LinearRiesz`.
    hidden_layer_sizes : tuple of int, default (64, 64)
        The widths of the default network, whose activations are smooth.
    module : torch.nn.Module or callable, optional
        Your own `torch.nn.Module`, which is copied, or a function from the number of inputs to
        one. Its inputs are the standardised regressors, after a single treatment indicator if
        there are two arms, or one for each arm if there are more. It gives one value per row.
    max_alpha : float, optional
        A bound R on |α|, which turns on the non-negative correction. That stops a flexible
        network from driving the training risk to −∞ by spiking on target points.
    max_epochs, batch_size : int, default 300 and 256
        The most passes over the rows, and the rows in each step.
    learning_rate, weight_decay : float, default 0.003 and 0.01
        The optimiser's settings.
    early_stopping : bool, default True
        Whether to keep the epoch with the least held-out risk. A fifth of the rows is held out
        either way.
    patience : int, default 20
        The epochs without improvement after which early stopping ends the training.
    estimand : estimand, optional
        What α is for. It is needed only to call `fit` yourself.
    random_state : int, optional
        The seed. By default it is that of `estimate`, or 0 when the learner is fitted alone.

    Attributes
    ----------
    history_ : list of float
        The held-out risk at the start and after each epoch.

    References
    ----------
    Kato, M. and Teshima, T. (2021). "Non-Negative Bregman Divergence Minimization for Deep Direct
    Density Ratio Estimation". ICML.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=500)
    >>> d = rng.random(500) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=500) / 4})
    >>> learner = dd.NeuralRiesz(max_epochs=3)
    >>> quick = {"regressor": "linear", "folds": 2, "repeats": 1}
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz=learner, **quick)
    >>> round(result.estimate)
    2
    """

    smooth = True

    def __init__(
        self,
        divergence: DivergenceOption = "auto",
        *,
        hidden_layer_sizes: tuple[int, ...] = (64, 64),
        module: object = None,
        max_alpha: float | None = None,
        max_epochs: int = 300,
        batch_size: int = 256,
        learning_rate: float = 3e-3,
        weight_decay: float = 1e-2,
        early_stopping: bool = True,
        patience: int = 20,
        estimand: Estimand | None = None,
        random_state: int | None = None,
    ) -> None:
        self.divergence = divergence
        self.hidden_layer_sizes = hidden_layer_sizes
        self.module = module
        self.max_alpha = max_alpha
        self.max_epochs = max_epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.early_stopping = early_stopping
        self.patience = patience
        self.estimand = estimand
        self.random_state = random_state

    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        try:
            from directdml.learners.riesz.network import train
        except ImportError as error:
            raise ImportError(
                f"{call('NeuralRiesz')} needs PyTorch. Install it with `pip install torch`, or "
                "install directdml[neural]: `pip install '.[neural]'` in a clone."
            ) from error
        for name in ("max_epochs", "batch_size", "patience"):
            require_count(getattr(self, name), name)
        problem = rows.gather()
        if self.max_alpha is not None and not (problem.signed and self.max_alpha > 0):
            raise DataError(
                "The non-negative correction needs a positive max_alpha, and an estimand that "
                "fixes the sign of α. Leave max_alpha=None to rely on early stopping."
            )
        generator = self.generator_for(problem)
        predictor, history = train(self, problem, generator, rng)
        fitted = Representer(predictor, problem.arms, generator, {"history": history})
        largest = np.abs(problem.evaluate_observed(fitted)[problem.mass > 0]).max()
        return replace(fitted, largest=float(largest)).capped()
