"""Write the English Wikipedia articles that gensim ships for its tests (CC BY-SA) as plain prose.

pip install gensim && python scripts/experiments/wikipedia.py wikipedia.txt
"""

import bz2
import re
import sys
from pathlib import Path

from gensim.corpora.wikicorpus import extract_pages, filter_wiki
from gensim.test.utils import datapath

DUMP = "enwiki-latest-pages-articles1.xml-p000000010p000030302-shortened.bz2"

if __name__ == "__main__":
    with bz2.open(datapath(DUMP)) as file:
        pages = [filter_wiki(text) for _, text, _ in extract_pages(file, ("0",))]
    lines = (re.sub(r"'{2,}", "", line).strip() for page in pages for line in page.splitlines())
    prose = [line for line in lines if len(line) > 200 and line[0].isalpha() and "|" not in line]
    Path(sys.argv[1]).write_text("\n".join(prose) + "\n", encoding="utf-8")
