"""Synthetic tasks for `kla train --task`, each of which tests one skill of a mixer."""

from kla.data.synthetic.compression import Compression
from kla.data.synthetic.copying import SelectiveCopying
from kla.data.synthetic.permutations import A5Composition, Parity, S3Composition
from kla.data.synthetic.recall import FuzzyRecall, InContextRecall, Memorization, MultiQueryRecall

__all__ = [
    "A5Composition",
    "Compression",
    "FuzzyRecall",
    "InContextRecall",
    "Memorization",
    "MultiQueryRecall",
    "Parity",
    "S3Composition",
    "SelectiveCopying",
]
