site_name: jaxqmc
site_dir: build/site
exclude_docs: /fence_examples.py
theme: readthedocs
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}  # One entry of Args may describe several arguments.
            extensions: [docs/fence_examples.py]
            filters: ["!^_"]
            members_order: alphabetical
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Getting started: index.md
  - Guides:
      - products.md
      - exercise.md
      - gallery.md
      - models.md
      - smile.md
      - leverage.md
      - rough.md
      - chains.md
      - rates.md
      - extending.md
      - greeks.md
      - solve.md
      - calibration.md
      - books.md
      - own-types.md
      - market.md
      - risk.md
      - exposure.md
      - dates.md
      - devices.md
      - integrals.md
  - Reference:
      - api.md
      - reference.md
      - command.md
      - points.md
      - transforms.md
  - How it works:
      - methods.md
      - bias.md
      - benchmarks.md
      - paper.md
      - architecture.md
