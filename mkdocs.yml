site_name: koetc_learn
site_description: Event-triggered controllers from logged data
strict: true
use_directory_urls: false # so that the pages also open as files
exclude_docs: /theme/*.py
hooks: [docs/theme/mathematics.py]
extra_css: [theme/manual.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site fetches nothing from elsewhere
  features: [navigation.tabs, navigation.footer, navigation.top, content.code.copy, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search:
      separator: '[\s\-–.,:;()\[\]"`/=]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/theme/annotations.py]
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            members: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Getting started:
      - Overview: index.md
      - start/installing.md
      - start/first-controller.md
      - start/concepts.md
      - start/glossary.md
  - Guides:
      - From start to end:
          - guides/own-training-loop.md
          - guides/log-to-c.md
          - guides/log-to-proof.md
      - Data and models:
          - guides/reading-logs.md
          - guides/checking-a-log.md
          - guides/models.md
      - Design:
          - guides/choosing-settings.md
          - guides/tracking.md
          - guides/feedforward.md
          - guides/lossy-links.md
      - Deployment:
          - guides/running.md
          - guides/manual-mode.md
          - guides/c-export.md
          - guides/onnx.md
      - Research:
          - guides/own-dictionary.md
          - guides/own-trigger.md
          - guides/other-libraries.md
          - guides/ablations.md
  - The method:
      - method/design.md
      - method/claims.md
      - method/training.md
      - method/output-feedback.md
      - method/packet-loss.md
      - method/regions.md
      - method/proofs.md
      - Results:
          - method/benchmarks.md
          - method/benchmarks-tracking.md
          - method/benchmarks-models.md
          - method/speed.md
          - method/paper.md
  - Reference:
      - Python:
          - reference/index.md
          - reference/data.md
          - reference/dictionaries.md
          - reference/models.md
          - reference/design.md
          - reference/controller.md
          - reference/simulation.md
          - reference/chain.md
          - reference/triggers.md
      - reference/command-line.md
      - reference/plants.md
      - reference/messages.md
      - reference/files.md
      - architecture.md
