site_name: binarycal
site_description: Calibrate a simulator whose output is yes or no
site_dir: out/site
use_directory_urls: false  # so that the pages also open from a folder
strict: true
exclude_docs: /site/*.py
hooks: [docs/site/pages.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The hook makes index.md, changelog.md and the reference, and adds the notebooks.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - interface.md
      - tables.md
      - experiments.md
      - functions.md
      - runs.md
      - answers.md
      - planning.md
      - plots.md
      - warnings.md
      - files.md
      - studies.md
      - core.md
  - Reference:
      - reference/binarycal.md
      - reference/binarycal.plot.md
      - reference/binarycal.core.md
      - reference/commands.md
      - glossary.md
  - Background:
      - method.md
      - accuracy.md
      - speed.md
      - adhesion.md
  - Project:
      - citing.md
      - changelog.md
      - contributing.md

theme:
  name: material
  font: false  # the site requests nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
extra:
  generator: false
extra_css: [site/style.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            extensions: [docs/site/signatures.py]
            filters: ["!^_"]
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_root_toc_entry: false
            show_source: false
            show_symbol_type_heading: true
