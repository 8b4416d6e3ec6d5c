site_name: torch-iista
use_directory_urls: false  # so that site/index.html works straight from the disk
theme:
  name: material
  font: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fence_examples.py]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Guides:
      - encoding.md
      - dictionary.md
      - language_model.md
      - layer.md
      - training.md
      - examples.md
      - files.md
  - Method and results:
      - method.md
      - results.md
      - rivals.md
      - dictionary_rivals.md
      - study.md
      - paper.md
      - speed.md
  - architecture.md
  - api.md
