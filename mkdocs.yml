site_name: activejax
site_description: Generative modelling with active particles, in JAX
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [wide.css]
markdown_extensions:
  - attr_list
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], cache: false}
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
  - Tutorials:
      - The paper: tutorials/1-the-paper.ipynb
      - Large τ: tutorials/2-large-tau.ipynb
      - Your own density: tutorials/3-your-own-density.ipynb
      - Learning from data: tutorials/4-training.ipynb
      - Real swimmers: tutorials/5-real-swimmers.ipynb
      - From tracks to frames: tutorials/6-the-laboratory.ipynb
      - Closing the loop: tutorials/7-closing-the-loop.ipynb
      - What persistence buys: tutorials/8-what-persistence-buys.ipynb
      - Does active noise help?: tutorials/9-does-active-noise-help.ipynb
  - How to: [targets.md, training.md, own-loop.md, models.md, serving.md, phase-space.md, stepping.md, swimmers.md, crowds.md, transport.md, laboratory.md, performance.md, extending.md]
  - Reference:
      - method.md
      - surrogates.md
      - api.md
      - reference/targets.md
      - reference/running.md
      - reference/laboratory.md
      - reference/results.md
      - command.md
      - formats.md
      - benchmarks.md
      - architecture.md
