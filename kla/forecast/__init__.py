"""Tables in, forecasts out: `table` reads them, `series` puts them on a clock, and `models` forecast them."""
