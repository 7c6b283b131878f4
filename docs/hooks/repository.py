"""Brings in what lies outside ``docs/``: the README, and each file that a page links to."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)[^)]*\)")
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".yml": "yaml"}


def home_page():
    """The README, with its links as they would be written in ``docs/``."""
    text = (ROOT / "README.md").read_text("utf-8")
    text = re.sub(r"\]\((?!https?:|#)", "](../", text)
    return text.replace("](../docs/", "](").replace('src="docs/', 'src="')


def listing(path):
    language = LANGUAGES.get(Path(path).suffix, "text")
    code = (ROOT / path).read_text("utf-8")
    return f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n````{language}\n{code}````\n"


def listing_uri(path):
    # MkDocs leaves out names that start with a dot.
    return f"source/{path.lstrip('.')}.md"


def on_files(files, config):
    files.append(File.generated(config, "index.md", content=home_page()))
    pages = files.documentation_pages()
    for path in sorted({path for page in pages for path in OUTSIDE.findall(page.content_string)}):
        files.append(File.generated(config, listing_uri(path), content=listing(path)))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("source/"):
        return markdown
    return OUTSIDE.sub(lambda link: f"]({listing_uri(link[1])})", markdown)
