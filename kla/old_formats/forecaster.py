"""The forecasters of earlier releases."""

from typing import Any


def upgrade(saved: dict[str, Any]) -> dict[str, Any]:
    """A file's description, with the keys of today's."""
    saved["state"]["clock"].pop("day", None)  # of the month, which was kept for the whole table
    return saved | {"state": {"regressors": {}, "floor": None, "own_stretch": {}} | saved["state"]}
