"""Formulas that the user writes. They run as Python; column names and cells never do."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import DataError

if TYPE_CHECKING:
    from formulaic import ModelMatrix, ModelSpec


def _functions() -> dict[str, object]:
    """Formulaic's splines refuse rows beyond their training range, as held-out rows may be."""
    from formulaic.transforms import basis_spline
    from formulaic.utils.stateful_transforms import stateful_transform

    def bs(x: pd.Series, *arguments: object, _state: object = None, **options: object) -> object:
        return basis_spline(x, *arguments, _state=_state, **{"extrapolation": "extend", **options})

    return {"bs": stateful_transform(bs)}


@contextmanager
def _explained(frame: pd.DataFrame, what: str) -> Iterator[None]:
    """Turn any failure of the user's formula into a `DataError` that begins with `what`."""
    from formulaic.errors import FormulaicError

    try:
        yield
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        raise DataError(
            f"{what} a formula of the columns ({', '.join(map(str, frame.columns[:12]))}): "
            f"{str(error).splitlines()[0]} Put unusual names in `backticks`."
        ) from error


def _parse(formula: str) -> Any:
    from formulaic import SimpleFormula
    from formulaic.formula import Formula

    # Only the parser can tell the tilde between two sides from one that negates, as in I(~x).
    terms = Formula(formula.strip().removeprefix("~"))
    if hasattr(terms, "lhs"):
        raise SyntaxError("it must have no left-hand side.")
    if not isinstance(terms, SimpleFormula):
        raise SyntaxError("it must have one part, with no '|'.")
    return terms


def _model_matrix(terms: Any, frame: pd.DataFrame) -> ModelMatrix:
    return terms.get_model_matrix(frame, na_action="ignore", output="numpy", context=_functions())


def design_matrix(formula: str, frame: pd.DataFrame, what: str) -> tuple[list[str], Array]:
    """The names and values of a formula's columns on these rows, and on no others."""
    with _explained(frame, what):
        matrix = _model_matrix(_parse(formula), frame)
        return list(matrix.model_spec.column_names), np.asarray(matrix, float)


class _LogicOfNumbers(ast.NodeTransformer):
    """A basis sees a column of booleans as 0.0 and 1.0, to which ~, & and | do not apply."""

    @staticmethod
    def _numpy(function: str, *arguments: ast.expr) -> ast.AST:
        call = ast.Call(ast.parse(f"np.{function}", mode="eval").body, list(arguments), [])
        return ast.fix_missing_locations(call)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return self._numpy("logical_not", node.operand) if isinstance(node.op, ast.Invert) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd):
            return self._numpy("logical_and", node.left, node.right)
        if isinstance(node.op, ast.BitOr):
            return self._numpy("logical_or", node.left, node.right)
        return node


class _FixStatistics(ast.NodeTransformer):
    """Replaces each call that gives a single number, such as `x.max()`, with that number."""

    def __init__(self, names: dict[str, Any]) -> None:
        self.names = names

    def visit_Call(self, node: ast.Call) -> ast.AST:
        value = eval(compile(ast.Expression(node), "<formula>", "eval"), self.names)
        if isinstance(value, Real) and np.isfinite(float(value)):
            return ast.Constant(np.asarray(value).item())
        return self.generic_visit(node)


def _with_fixed_statistics(factor: Any, frame: pd.DataFrame) -> Any:
    from formulaic.parser.types import Factor
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.code import sanitize_variable_names

    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return factor
    names = {**TRANSFORMS, **_functions(), **{str(name): frame[name] for name in frame}}
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(factor.expr, names, aliases), mode="eval")
    tree = _LogicOfNumbers().visit(tree)
    # The outermost call gives the column itself, so only what lies inside it is looked at.
    fixer = _FixStatistics(names)
    try:
        fixer.generic_visit(tree.body)
    except (NameError, AttributeError, KeyError, TypeError):
        return factor  # Formulaic either evaluates this in its own way, or says what is wrong.
    code = ast.unparse(tree)
    for alias, name in aliases.items():
        code = f"`{name}`".join(re.split(rf"\b{alias}\b", code))
    return Factor(code, eval_method="python")


def fit(formula: str, frame: pd.DataFrame, what: str) -> ModelSpec:
    """Fix a formula's knots, levels and statistics on these rows, so that it serves any others.

    `what` begins the message if it fails.
    """
    from formulaic import SimpleFormula
    from formulaic.parser.types import Term

    with _explained(frame, what):
        terms = [
            Term([_with_fixed_statistics(factor, frame) for factor in term.factors])
            for term in _parse(formula)
        ]
        matrix = _model_matrix(SimpleFormula(terms), frame)
        half = len(frame) // 2 + 1
        alone = evaluate(matrix.model_spec, frame.iloc[:half])
    if not np.allclose(alone, np.asarray(matrix, float)[:half], equal_nan=True):
        raise DataError(
            f"In the formula {formula!r}, a row's value depends on the other rows, as a rank does, "
            "so held-out rows would get another function. Add that term to the table as a column."
        )
    return matrix.model_spec


def evaluate(spec: ModelSpec, frame: pd.DataFrame) -> Array:
    """A fitted formula's columns on any rows."""
    return np.asarray(spec.get_model_matrix(frame, context=_functions()), float)
