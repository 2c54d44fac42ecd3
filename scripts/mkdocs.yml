site_name: jaxpricer
docs_dir: ../docs
site_dir: ../build/manual
strict: true
use_directory_urls: false  # so that the pages open from a folder, with no server
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Start:
      - tutorial.md
      - conventions.md
      - glossary.md
  - Price:
      - methods.md
      - python.md
      - files.md
      - dates.md
      - books.md
      - simulation.md
      - grid.md
      - callable.md
  - Fit:
      - quotes.md
      - calibration.md
      - leverage.md
      - rates.md
  - Run every day:
      - daily.md
      - batch.md
      - training.md
  - Several assets:
      - assets.md
      - exposure.md
  - Look inside:
      - models.md
      - extending.md
      - accuracy.md
      - speed.md
      - bibliography.md
  - API reference:
      - reference/models.md
      - reference/products.md
      - reference/pricing.md
      - reference/calibration.md
      - reference/extending.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            show_root_heading: true
            show_source: false
            members_order: source
            separate_signature: true
            show_signature_annotations: true
            docstring_section_style: list
            # Models and products become dataclasses as they are defined, which a reader of the source cannot see.
            # tests/release/test_public_names.py holds their arguments to their docstrings.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
