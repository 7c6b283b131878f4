"""Makes the reference from ``inma_jax.__all__``: a page for each folder, and an index."""

import inspect
from typing import NamedTuple

import inma_jax as inma

# In the order of the site. Any other folder comes last, under its own name.
TITLES = {
    "model": "Models",
    "theory": "Moments and distributions",
    "sampling": "Simulation",
    "io": "Files",
    "datasets": "Built-in data",
    "data": "Sample moments",
    "dependence": "Tests for dependence",
    "fitting": "Fitting",
    "checking": "Checking a fit",
    "prediction": "Prediction",
    "experiments": "Experiments",
    "plot": "Pictures",
}


class Entry(NamedTuple):
    name: str
    value: object

    @property
    def path(self):
        return f"{self.value.__module__}.{self.value.__name__}"

    @property
    def summary(self):
        return " ".join(inspect.cleandoc(self.value.__doc__).split("\n\n")[0].split())


def public_entries():
    for name in inma.__all__:
        value = getattr(inma, name)
        if inspect.ismodule(value):
            yield from (Entry(f"{name}.{part}", getattr(value, part)) for part in value.__all__)
        else:
            yield Entry(name, value)


def sections():
    """Each folder's public names: the functions, and then the classes."""
    found = {folder: [] for folder in TITLES}
    for entry in sorted(public_entries(), key=lambda entry: inspect.isclass(entry.value)):
        found.setdefault(entry.path.split(".")[1], []).append(entry)
    return {folder: entries for folder, entries in found.items() if entries}


def title(folder):
    return TITLES.get(folder, folder.replace("_", " ").capitalize())


def inherited(value):
    """The members that a class takes from bases with no entry of their own."""
    bases = [
        base
        for base in getattr(value, "__mro__", ())[1:]
        if base.__module__.startswith("inma_jax.")
        and not base.__module__.startswith("inma_jax._")
        and base.__name__ not in inma.__all__
    ]
    names = {name for base in bases for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_"))


def folder_page(folder, entries):
    parts = [
        f"::: {entry.path}\n    options:\n      heading: inma.{entry.name}\n"
        f"      toc_label: {entry.name}\n      inherited_members: {inherited(entry.value)}"
        for entry in entries
    ]
    return "\n\n".join([f"# {title(folder)}", *parts])


def index():
    lines = []
    for folder, entries in sections().items():
        lines += ["", f"## {title(folder)}", "", "| name | summary |", "|---|---|"]
        lines += [f"| [`{entry.name}`][{entry.path}] | {entry.summary} |" for entry in entries]
    return "\n".join(lines)


def on_config(config):
    (pages,) = (part["Reference"] for part in config.nav if "Reference" in part)
    pages += [{title(folder): f"reference/{folder}.md"} for folder in sections()]


def on_files(files, config):
    # Imported here, so that the tests can read this file without MkDocs.
    from mkdocs.structure.files import File

    for folder, entries in sections().items():
        page = folder_page(folder, entries)
        files.append(File.generated(config, f"reference/{folder}.md", content=page))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "reference.md":
        return markdown.replace("<!-- index -->", index())
    return markdown
