site_name: lcpg-model
site_dir: build/site
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the web
extra_css: [site.css]
hooks: [docs/site_hooks.py]
exclude_docs: /*.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
nav:
  - index.md
  - Guide:
      - solving.md
      - splitting.md
      - results.md
      - cones.md
      - code.md
      - integers.md
      - global.md
      - loops.md
      - layers.md
      - stochastic.md
      - compare.md
      - migrating.md
      - gallery.md
      - reproduce.md
  - Reference:
      - options.md
      - atoms.md
      - reference.md
      - benchmarks.md
  - Internals:
      - method.md
      - solvers.md
      - architecture.md
