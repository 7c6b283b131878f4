"""Typesets formulas as MathML while the site is built, so that a page needs no script."""

import html
import logging
import re

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.formulas")

# What pymdownx.arithmatex leaves, in pages and in docstrings alike.
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
CODE = re.compile(r"<code.*?</code>", re.S)


def on_page_content(content, page, **_):
    def typeset(match):
        tag, latex = match[1], html.unescape(match[2]).strip()
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        # The converter passes on a command that it does not know.
        for command in re.findall(r"\\[a-zA-Z]+", mathml):
            log.warning("%s: cannot typeset %s in %s", page.file.src_uri, command, latex)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    content = MARKED.sub(typeset, content)
    if "$$" in CODE.sub("", content):
        log.warning("%s: a $$ formula needs a blank line on each side", page.file.src_uri)
    return content
