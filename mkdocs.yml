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
  - index.md
  - Tutorials:
      - A network with error bars: tutorial-network.md
      - A model with constraints: tutorial-constrained.md
  - Samplers:
      - networks.md
      - sample: sample.md
      - AdaptivePNSGLD: adaptive.md
      - PNSGLD: from-sgd.md
      - Tuning PNSGLD: tuning.md
  - Guides:
      - constraints.md
      - draws.md
      - predictions.md
      - ensembles.md
      - frameworks.md
      - distributed.md
      - gpu.md
      - compatibility.md
      - extending.md
  - Evidence:
      - evidence/networks.md
      - evidence/answers.md
      - evidence/ensembles.md
      - evidence/sample.md
      - evidence/constraints.md
      - evidence/frameworks.md
      - evidence/adaptive.md
      - evidence/tuning.md
      - benchmarks.md
      - paper.md
  - Reference:
      - Overview: api.md
      - reference/optimizers.md
      - reference/sampling.md
      - reference/draws.md
      - reference/constraints.md
      - reference/skews.md
      - reference/diagnostics.md
      - reference/theory.md
  - architecture.md
