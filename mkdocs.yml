site_name: torch-iista
use_directory_urls: false  # so that site/index.html works straight from the disk
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer]
extra_css: [tables.css]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [griffe_sphinx, docs/fence_examples.py]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_labels: false
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            # The second pattern hides attributes whose comments are only for maintainers.
            filters: ["!^_", "!^(centre|progress|energy|declared|optional|signature)$"]
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
  - Guides:
      - layer.md
      - blocks.md
      - dictionary.md
      - training.md
      - controller.md
      - gains.md
      - solving.md
      - encoding.md
  - Examples:
      - pictures.md
      - recordings.md
      - language_model.md
  - Reference:
      - method.md
      - compatibility.md
      - upgrading.md
      - cli.md
      - files.md
      - api.md
      - glossary.md
  - Evidence:
      - results.md
      - self_tuning.md
      - paper.md
      - encoding_rivals.md
      - dictionary_rivals.md
      - speed.md
  - Maintaining:
      - architecture.md
      - extending.md
