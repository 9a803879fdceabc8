site_name: ubcov_accel
site_description: Large covariance and precision matrices with uniform blocks
exclude_docs: "*.py\n__pycache__"
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette: { primary: blue grey }

nav:
  - Tutorial: index.md
  - Which estimator?: estimators.md
  - Guides:
      - Finding communities: detection.md
      - Fitting: fitting.md
      - Inference: inference.md
      - Large K: large-k.md
      - GPUs and backends: backends.md
      - Simulation studies: simulation.md
      - JAX models: jax.md
      - Beyond memory: beyond-memory.md
      - WGCNA and other libraries: ecosystem.md
  - Reference:
      - The command: command.md
      - Files: files.md
      - API: api.md
      - The method: method.md
      - The paper, reproduced: paper.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md

# With --strict, each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Types stand in the signatures, so the docstrings give shapes or leave them out.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
