site_name: pyspacrt
site_description: Saddlepoint p-values for resampling tests
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Options and shared parameters join the signatures and docstrings at import.
            force_inspection: true
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
hooks: [tools/site.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start:
      - install.md
      - tutorial.md
      - gwas_tutorial.md
      - from_sceptre.md
      - from_saige.md
      - upgrading.md
  - Screens: [screens.md, questions.md, gene_sets.md, screen_methods.md]
  - Genetics: [gwas.md, methods.md, families.md, sets.md, meta.md]
  - For both: [tests.md, tails.md, tables.md, scale.md, r.md]
  - Reference: [reference.md, commands.md]
  - Project: [validation.md, performance.md, architecture.md]
