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
  - Overview: index.md
  - Getting started: [install.md, tutorial.md, gwas_tutorial.md, from_sceptre.md, from_saige.md]
  - How-to guides:
      [screens.md, samples.md, questions.md, gwas.md, loco.md, models.md, sets.md, meta.md, qtl.md, tests.md, scale.md, r.md, upgrading.md]
  - Methods:
      [tails.md, screen_methods.md, methods.md, loco_methods.md, set_methods.md, meta_methods.md, qtl_methods.md, citing.md, validation.md, performance.md]
  - Reference:
      [screen_inputs.md, gwas_inputs.md, tables.md, outputs.md, commands.md, reference.md, r_reference.md, architecture.md]
