"""The numbers that define window attention, for `kla.layers.window` and for its fused kernel here."""

SINKS = 4
# A fact is a phrase, not a token. So a token's score is the mean over it and this many neighbours on each side, and the
# filter takes tokens in this many steps before they leave the window.
LEAD = 3
FOREVER = 2**62
HALF_FULL = 512  # tokens in the filter. Far beyond this, the gate no longer grows with their number
MAX_LOG_PRECISION, MIN_NOISE = 4.0, 1e-4  # within these, float32 serves the filter

# A priority is a whole number, so that it orders tokens without ties. From its high bits down: the document, whether
# the token is a sink, its score plus a bonus for being recent, and the end of its place. An empty slot has -1.
DOCUMENT_BIT, SINK_BIT, PLACE_BITS = 44, 43, 10
LEVELS, MAX_SCORE = 8192, 40  # steps in one nat of the score, and its bound
FADE = 1  # steps for each token of age
