site_name: cpid
site_description: Bayes-optimal change detection and identification
strict: true
use_directory_urls: false  # so that the built pages open from a folder too
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]

theme:
  name: material
  font: false  # fonts would come from another host
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            show_if_no_docstring: true
            show_signature_annotations: true
            separate_signature: true
            docstring_section_style: list
            members_order: source
            filters: ["!^_"]

nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - ideas.md
  - Your data:
      - training.md
      - healthy.md
      - monitoring.md
      - operating.md
      - recorded.md
      - data.md
      - rule-files.md
  - Models and sweeps:
      - spec.md
      - python.md
      - comparisons.md
      - sampled.md
      - sweeps.md
      - dataset.md
      - figures.md
      - clusters.md
      - scheduling.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - upgrading.md
  - Inside cpid:
      - method.md
      - performance.md
      - architecture.md
      - contributing.md
