"""The models behind `kla.Forecaster`. They count time in steps, and know nothing of dates or tables."""
