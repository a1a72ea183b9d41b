"""An MkDocs hook that turns the manual's formulas into MathML.

Browsers draw MathML by themselves, so the site needs no script, no font and no network.
"""

import html
import re

from latex2mathml.converter import convert

# What pymdownx.arithmatex writes for a formula: a span around \( \), or a div around \[ \].
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(page_html, **_):
    def as_mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(as_mathml, page_html)
