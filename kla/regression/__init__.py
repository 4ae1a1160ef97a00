"""Predict one quantity from the readings of others, with error bars."""
