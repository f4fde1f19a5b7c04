"""What a study need not assume when its treatments were drawn with known chances."""

from __future__ import annotations

from dataclasses import replace

from directdml.study.estimand import UNCONFOUNDED, Description

CONFOUNDING, _, OVERLAP = UNCONFOUNDED
RANDOMISED = "Randomisation: the treatment was assigned by chance, with the probabilities given."
TARGET_OVERLAP = "Overlap: rows like those of the target occur in the trial."


def as_randomised(description: Description) -> Description:
    """The design rules out confounding, and gives everyone in the trial a chance of each arm."""
    replaced = {CONFOUNDING: RANDOMISED, OVERLAP: ""}
    if "n_target" in description.details:
        replaced[OVERLAP] = TARGET_OVERLAP
    assumptions = (replaced.get(text, text) for text in description.assumptions)
    return replace(description, assumptions=tuple(filter(None, assumptions)))
