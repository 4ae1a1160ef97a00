"""A forecaster that needs no fit: `bank` makes simple guesses, and `network` has learned on `prior` to weigh them."""
