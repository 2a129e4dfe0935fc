site_name: pyomo-tvint
site_description: Integer optimal control with switching costs for Pyomo
strict: true
use_directory_urls: false # so that the site can be read from disk
theme:
  name: readthedocs
exclude_docs: tools/
hooks:
  - docs/tools/hooks.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Begin:
      - Installing: index.md
      - Tutorial: tutorial.md
      - An existing MILP: existing-milp.md
      - oemof.solph: oemof.md
      - Gallery: gallery.md
  - Write a model:
      - Modelling: modelling.md
      - Starts, stops and cycles: starts.md
      - Tables and curves: tables.md
      - Linear plants: recursion.md
      - Nonlinear plants: nonlinear.md
      - Convex models: convex.md
      - Without Pyomo: arrays.md
  - Solve it:
      - Options and results: options.md
      - Troubleshooting: troubleshooting.md
      - Limits: limits.md
      - API reference: api.md
  - Background:
      - The method: method.md
      - Benchmarks: benchmarks.md
      - The paper's study: paper.md
      - Architecture: architecture.md
      - Changelog: repository/CHANGELOG.md

extra_css:
  - tables.css

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false # TVControl's are documented on the class
            filters: ["!^_"]
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
