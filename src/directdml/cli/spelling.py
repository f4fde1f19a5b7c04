"""Spell the options that messages refer to as flags. What has no flag is marked as Python's."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from directdml.cli.estimands import ESTIMANDS, flag
from directdml.spelling import NO_VALUE, Call, Option, Placeholder

_ESTIMANDS = {each.kind: name for name, each in ESTIMANDS.items()}
_DIVERGENCES = ("Power", "Hyperbolic", "Bounded")
_OTHER_NAMES = {
    "LinearRiesz": "--riesz linear",
    "KernelRiesz": "--riesz kernel",
    "BoostedRiesz": "--riesz boosting",
    "ForestRiesz": "--riesz forest",
    "NeuralRiesz": "--riesz neural",
    "MatchingRiesz": "--riesz matching",
    "robust_conf_int": "the robust confidence interval",
    "conf_int": "the confidence interval",
    "risk_ratio": "--ratio risk",
    "odds_ratio": "--ratio odds",
}
_FLAG_OF_OPTION = {"of": "subgroup_of", "scale": "subgroup_scale"}
_FLAG_OF_CALL = {"KnownPropensity": "propensity", "by": "subgroups"}


def _cell(value: object) -> str:
    return value.name.upper() if isinstance(value, Placeholder) else str(value)


def _typed(value: object) -> str:
    """A value as it is typed in a shell: ['a', 'b'] is a,b and {'a': 1} is a=1."""
    if isinstance(value, Mapping):
        cells = [f"{key}={_cell(each)}" for key, each in value.items()]
    elif isinstance(value, list | tuple):
        cells = [_cell(each) for each in value]
    else:
        cells = [_cell(value)]
    return shlex.quote(",".join(cells))


@dataclass(frozen=True)
class Flags:
    """The spelling for a command that has these options."""

    options: Collection[str]

    def option(self, option: Option) -> str:
        option = replace(option, name=_FLAG_OF_OPTION.get(option.name, option.name))
        if option.name not in self.options:
            return option.name if option.bare else f"{option.in_python} (in Python)"
        if option.value is None:
            return f"no {flag(option.name)}"
        if option.value is NO_VALUE:
            return flag(option.name)
        return f"{flag(option.name)} {_typed(option.value)}"

    def call(self, call: Call) -> str:
        if call.name in _ESTIMANDS and "estimand" in self.options:
            return self._estimand(call)
        if call.name in _DIVERGENCES:
            return f"--divergence {call.name.lower()}:{_typed(call.by_position)}"
        name = _FLAG_OF_CALL.get(call.name, call.name)
        if name in _OTHER_NAMES:
            first = _OTHER_NAMES[name]
        elif name in self.options:
            first = self.option(Option(name, call.by_position[0] if call.by_position else NO_VALUE))
        else:
            return f"{call.in_python} (in Python)"
        return self._followed_by(first, call.by_name)

    def _estimand(self, call: Call) -> str:
        name = _ESTIMANDS[call.name]
        in_order = ESTIMANDS[name].needed + ESTIMANDS[name].optional
        if call.name == "StaggeredDiD":
            in_order = ("unit", *in_order)
        given = dict(zip(in_order, call.by_position, strict=False)) | dict(call.by_name)
        if "event_column" in in_order and "event" in given:
            given["event_column"] = given.pop("event")
        return self._followed_by(f"--estimand {name}", given)

    def _followed_by(self, first: str, options: Mapping[str, object]) -> str:
        return " ".join([first, *(self.option(Option(*pair)) for pair in options.items())])
