site_name: rvmd-dask
site_description: Reduced-order variational mode decomposition for data larger than memory
strict: true
use_directory_urls: false # so that the site opens from disk

nav:
  - Start:
      - What it gives you: index.md
      - installation.md
      - quickstart.md
  - Tutorials:
      - tutorials/reading-a-result.md
      - tutorials/instability.md
      - tutorials/index-forecast.md
      - tutorials/gallery.md
  - How to:
      - how-to/files.md
      - how-to/cases.md
      - how-to/variables.md
      - how-to/times.md
      - how-to/missing-values.md
      - how-to/parameters.md
      - how-to/believing.md
      - how-to/analysis.md
      - how-to/growing.md
      - how-to/order-tracking.md
      - how-to/figures.md
      - how-to/relating.md
      - how-to/large-data.md
      - how-to/deployment.md
  - Explanation:
      - explanation/suitability.md
      - explanation/method.md
      - explanation/detection.md
      - explanation/coefficients.md
      - explanation/forecasts.md
      - explanation/streaming.md
      - explanation/architecture.md
  - Reference:
      - reference/api.md
      - reference/docstrings.md
      - reference/result.md
      - reference/benchmarks.md
      - reference/glossary.md

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: mkdocs
  highlightjs: false # it would be fetched from elsewhere
  navigation_depth: 3

hooks: [docs/mathml.py]
exclude_docs: |
  mathml.py
  __pycache__
extra_css: [style.css]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_source: false
            show_bases: false
            show_root_toc_entry: false
            members_order: source
            heading_level: 3
            separate_signature: true
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: true
