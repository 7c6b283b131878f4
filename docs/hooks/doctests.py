"""Shows a docstring's ``>>>`` example as code, where Markdown would see a quotation."""

import re

from markdown import Extension
from markdown.preprocessors import Preprocessor
from mkdocs.plugins import event_priority

FENCE_OR_EXAMPLE = re.compile(r"^```.*?^```|(?P<example>^>>> .*?)(?=\n\n|\n?\Z)", re.M | re.S)


class FenceExamples(Preprocessor):
    def run(self, lines):
        def fenced(match):
            return f"\n```pycon\n{match[0]}\n```" if match["example"] else match[0]

        return FENCE_OR_EXAMPLE.sub(fenced, "\n".join(lines)).split("\n")


class Doctests(Extension):
    def extendMarkdown(self, md):
        md.preprocessors.register(FenceExamples(md), "doctests", priority=100)


# Before mkdocstrings, which copies the list of extensions.
@event_priority(100)
def on_config(config):
    config.markdown_extensions.append(Doctests())
