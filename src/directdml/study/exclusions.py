"""Who took part in a study and who was left out, as a flow diagram counts them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import pandas as pd


@dataclass(frozen=True)
class Flow:
    """What is counted is rows, or people in a table that has several rows for each.

    Attributes
    ----------
    n
        How many take part.
    left_out
        Each reason with its count, in the order applied. No one is counted under two reasons, so
        with `n` these sum to the number given. A reason completes "12 rows were left out: ...".
    counted
        "rows" or "people".
    """

    n: int
    left_out: tuple[tuple[str, int], ...] = ()
    counted: str = "rows"

    def without(self, reason: str, number: int) -> Flow:
        """The flow after leaving out some more of those who still took part."""
        if not number:
            return self
        left_out = dict(self.left_out)
        left_out[reason] = left_out.get(reason, 0) + int(number)
        return replace(self, n=self.n - int(number), left_out=tuple(left_out.items()))

    def series(self) -> pd.Series:
        reasons = pd.Index([reason for reason, _ in self.left_out], name="reason", dtype=object)
        return pd.Series([n for _, n in self.left_out], reasons, name=self.counted, dtype="int64")


@dataclass
class Exclusions:
    """Those whom an estimand leaves out, beyond the rows that lack a value or have no weight."""

    left_out: list[tuple[str, int]] = field(default_factory=list)

    def leave_out(self, reason: str, number: int) -> None:
        """Record that some of the study's rows add nothing to the answer."""
        self.left_out.append((reason, int(number)))

    def applied_to(self, admitted: Flow) -> Flow:
        flow = admitted
        for reason, number in self.left_out:
            flow = flow.without(reason, number)
        return flow
