site_name: torch_pnsgld
site_description: Bayesian networks and constrained posteriors in PyTorch
use_directory_urls: false # so that site/index.html opens without a server
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, toc.integrate]
extra_css: [style.css]
markdown_extensions:
  - tables
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false }
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start here: index.md
  - Tutorials:
      - A network with error bars: tutorial-network.md
      - A monotone table: tutorial-table.md
      - A model with constraints: tutorial-constrained.md
  - Guides:
      - networks.md
      - shapes.md
      - sample: sample.md
      - constraints.md
      - predictions.md
      - draws.md
      - ensembles.md
      - extending.md
  - In your setup:
      - frameworks.md
      - distributed.md
      - gpu.md
      - compatibility.md
  - Help:
      - troubleshooting.md
      - glossary.md
  - Reference:
      - Overview: api.md
      - reference/optimizers.md
      - reference/models.md
      - reference/sampling.md
      - reference/draws.md
      - reference/constraints.md
      - reference/diagnostics.md
      - reference/formats.md
  - Evidence:
      - evidence/tables.md
      - evidence/networks.md
      - evidence/constraints.md
      - evidence/answers.md
      - evidence/ensembles.md
      - evidence/sample.md
      - evidence/frameworks.md
  - Other samplers:
      - PNSGLD: from-sgd.md
      - Tuning PNSGLD: tuning.md
      - AdaptivePNSGLD: adaptive.md
      - paper.md
      - reference/other-samplers.md
      - reference/skews.md
      - reference/theory.md
      - benchmarks.md
      - evidence/tuning.md
      - evidence/adaptive.md
  - architecture.md
