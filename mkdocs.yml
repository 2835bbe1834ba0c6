site_name: activejax
site_description: Generative modelling with active particles, in JAX
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [wide.css]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - Guides: [method.md, stepping.md, swimmers.md, targets.md, training.md, own-loop.md, models.md, laboratory.md, extending.md]
  - Reference:
      - api.md
      - reference/targets.md
      - reference/running.md
      - reference/laboratory.md
      - reference/results.md
      - command.md
      - formats.md
  - Project: [performance.md, architecture.md]
