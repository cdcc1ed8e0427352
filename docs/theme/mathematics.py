"""A MkDocs hook that typesets the pages' LaTeX as MathML, which browsers draw without a script or a network."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def typeset(found: re.Match[str]) -> str:
    tag, latex = found[1], html.unescape(found[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r">(\\\w+)<", mathml):
        raise ValueError(f"{unknown[1]} cannot be typeset, in {latex!r}. Write it another way.")
    return f'<{tag} class="formula">{mathml}</{tag}>'


def on_page_content(page_html: str, /, **_: object) -> str:
    return FORMULA.sub(typeset, page_html)
