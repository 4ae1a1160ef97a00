"""Read the forecasters of earlier releases."""

from typing import Any


def upgrade(saved: dict[str, Any]) -> None:
    """Give a file's description the keys of today's."""
    saved["state"] = {"regressors": {}, "floor": None, "own_stretch": {}} | saved["state"]
    saved["state"]["clock"].pop("day", None)  # of the month, which was kept for the whole table
