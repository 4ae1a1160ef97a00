"""Estimators for uneven, gappy readings: a regressor, a classifier and an imputer on one network."""
