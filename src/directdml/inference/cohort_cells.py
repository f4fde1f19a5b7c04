"""The earlier name of `event_study`."""

from directdml.inference.event_study import EVENT_AXIS, By, CohortCells

__all__ = ["EVENT_AXIS", "By", "CohortCells"]
