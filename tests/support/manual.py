"""Parts of the manual, for the tests that run them."""

import re

from support import ROOT


def section(page, heading):
    """What follows the heading, up to the next one of its level or a higher one."""
    text = (ROOT / "docs" / page).read_text()
    start = re.search(rf"^(#+) {re.escape(heading)}\n", text, re.MULTILINE)
    return re.split(rf"^#{{2,{len(start[1])}}} ", text[start.end() :], flags=re.MULTILINE)[0]


def recipes(heading):
    """The code under each heading within that part of own-loop.md."""
    text = section("own-loop.md", heading)
    return dict(re.findall(r"^### (.*?)\n(?:(?!^### ).)*?```\w+\n(.*?)```", text, re.DOTALL | re.MULTILINE))
