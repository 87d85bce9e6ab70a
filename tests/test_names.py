"""A reader who searches for a class finds one."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_name_stands_for_two_classes():
    sources = [path.read_text("utf-8") for top in ("gpmotion", "cli") for path in (ROOT / top).rglob("*.py")]
    names = Counter(re.findall(r"^class ([A-Z]\w*)", "\n".join(sources), re.MULTILINE))
    assert names["Model"] == 1
    assert [name for name, count in names.items() if count > 1] == []
