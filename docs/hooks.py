"""What MkDocs needs to render the formulas, and the docstrings' examples and signatures."""

import html
import inspect
import re
import textwrap

import griffe
from latex2mathml.converter import convert

from jaxevop.core.pytree import Pytree

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.M)


def on_page_content(page_html, **_):
    """Turn formulas into MathML, which a browser shows with no script and no download."""

    def mathml(found):
        display = "block" if found[1] == "div" else "inline"
        return f"<{found[1]}>{convert(html.unescape(found[2]), display=display)}</{found[1]}>"

    return FORMULA.sub(mathml, page_html)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Show a doctest as code."""
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_class_instance(self, *, cls, **_):
        """A pytree gets its constructor when it is imported, so its source shows no defaults."""
        kind = griffe.dynamic_import(cls.path)
        if cls.docstring and issubclass(kind, Pytree) and not inspect.isabstract(kind):
            found = inspect.signature(kind).parameters.values()
            call = inspect.Signature([x.replace(annotation=x.empty) for x in found])
            code = textwrap.fill(f"{cls.name}{call}", 80, subsequent_indent="    ")
            cls.docstring.value = f"```python\n{code}\n```\n\n{cls.docstring.value}"
