site_name: bayes-bivbr
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            show_root_toc_entry: false
            show_source: false
nav:
  - Home: index.md
  - Guides: [walkthrough.md, daily.md, running.md, storm.md, losses.md, rarity.md, maps.md, warnings.md, notebooks.md]
  - Reference: [data.md, specs.md, commands.md, api.md]
  - Method: [model.md, verification.md, performance.md, paper.md, architecture.md]
