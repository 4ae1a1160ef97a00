"""Observations in model time: `clock` counts steps, `season` finds cycles, and `panel` holds the series."""
