"""The numbers that define window attention, for `kla.layers.window` and for its fused kernel here."""

SINKS = 4
# A fact is a phrase, not a token. So a token's score gains PHRASE times the mean surprise over it and LEAD neighbours
# on each side, and the filter takes tokens in that many steps before they leave the window.
LEAD, PHRASE = 3, 4
FOREVER = 2**62
HALF_FULL = 512  # tokens in the filter. Far beyond this, the gate no longer grows with their number
MAX_LOG_PRECISION, MIN_NOISE = 4.0, 1e-4  # within these, float32 serves the filter

# A priority is a whole number, so that it orders tokens without ties. From its high bits down: the document, whether
# the token is a sink, its score plus a bonus for being recent, and the end of its place. An empty slot has -1.
DOCUMENT_BIT, SINK_BIT, PLACE_BITS = 44, 43, 10
LEVELS, MAX_SCORE = 8192, 200  # steps in one nat of the score, and its bound
FADE = 2  # steps for each token of age
