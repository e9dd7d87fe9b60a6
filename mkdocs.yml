site_name: pyspacrt
site_description: Saddlepoint p-values for resampling tests
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [tools/site.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start:
      - tutorial.md
      - gwas_tutorial.md
      - from_sceptre.md
      - from_saige.md
      - upgrading.md
  - Screens: [screens.md, questions.md, gene_sets.md]
  - Genetics: [gwas.md, methods.md, families.md, sets.md, meta.md]
  - For both: [tests.md, tails.md, tables.md, scale.md, r.md]
  - Reference: [reference.md, commands.md]
  - Project: [validation.md, performance.md, architecture.md]
