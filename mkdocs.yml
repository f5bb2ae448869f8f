site_name: smvq-torch
site_description: Side-match vector quantisation for images, in PyTorch
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [tools/site_pages.py]
watch: [smvq_torch, README.md, CHANGELOG.md, CONTRIBUTING.md]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/site_examples.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
nav:
  - index.md
  - tutorial.md
  - usage.md
  - Guides:
      - guides/own-method.md
      - guides/indices.md
      - guides/predictor.md
      - guides/autoencoder.md
      - guides/tokens.md
      - guides/entropy-model.md
      - guides/baseline.md
      - guides/compressai.md
      - guides/data-sets.md
      - guides/batches.md
  - methods.md
  - prior.md
  - learned.md
  - benchmarks.md
  - papers.md
  - reference.md
  - format.md
  - changelog.md
  - Development:
      - contributing.md
      - architecture.md
      - platforms.md
      - emulator.md
