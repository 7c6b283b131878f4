site_name: inma-jax
site_description: Simulate, fit and test models for counts on a grid
strict: true
# The built pages open from a folder, with no server.
use_directory_urls: false
watch: [README.md, examples, inma_jax]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /source/

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Covariates and prediction: regression.md
      - How to choose: choosing.md
      - Examples: examples.md
  - Your data:
      - Files: files.md
      - Tests for dependence: dependence.md
      - Fitting: fitting.md
      - The likelihood: likelihood.md
      - Checking a fit: checking.md
      - The command: commands.md
  - The model:
      - Definition: model.md
      - Distributions: distributions.md
      - Simulation: simulation.md
      - Experiments: experiments.md
      - Gradients through simulation: gradients.md
      - The paper's results: paper.md
  - Measurements:
      - Estimators compared: estimators.md
      - Regression and prediction, measured: real-grids.md
      - Performance: performance.md
  # docs/hooks/reference.py adds a page for each folder of public names.
  - Reference:
      - All names: reference.md
  - Development: development.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/grid
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    primary: blue grey
extra_css: [hooks/style.css]

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              # Arguments may share a line, as in "row, col". tests/test_manual.py checks the names.
              warn_unknown_params: false
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

hooks:
  - docs/hooks/formulas.py
  - docs/hooks/doctests.py
  - docs/hooks/reference.py
  - docs/hooks/repository.py
