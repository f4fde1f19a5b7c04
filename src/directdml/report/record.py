"""OLD SPELLING: import these from `directdml.storage`."""

from directdml.storage.notes import store_note
from directdml.storage.numbers import Numbers, load_estimate, store_estimate
from directdml.storage.values import Record, is_frame, load_frame, plain, store_frame

__all__ = [
    "Numbers", "Record", "is_frame", "load_estimate", "load_frame", "plain", "store_estimate",
    "store_frame",
]  # fmt: skip


def store_notes(notes: Record) -> Record:
    return {name: store_note(note) for name, note in notes.items()}
