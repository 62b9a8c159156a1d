"""What MkDocs needs to render the formulas and the docstrings' examples."""

import html
import re

import griffe
from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.M)


def on_page_content(page_html, **_):
    """Turn formulas into MathML, which a browser shows with no script and no download."""

    def mathml(found):
        display = "block" if found[1] == "div" else "inline"
        return f"<{found[1]}>{convert(html.unescape(found[2]), display=display)}</{found[1]}>"

    return FORMULA.sub(mathml, page_html)


class FencedDoctests(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
