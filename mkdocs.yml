site_name: rvmd-dask
site_description: Reduced-order variational mode decomposition for data larger than memory
strict: true
use_directory_urls: false # so that the site opens from disk

nav:
  - Start: index.md
  - Guide:
      - walkthrough.md
      - gallery.md
      - believing.md
      - suitability.md
      - parameters.md
      - analysis.md
      - relating.md
  - Your data:
      - inputs.md
      - files.md
      - cases.md
      - times.md
      - missing-values.md
  - Large data:
      - scaling.md
      - deployment.md
  - Reference:
      - api.md
      - reference.md
      - result.md
      - method.md
      - benchmarks.md
      - architecture.md

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: mkdocs
  highlightjs: false # it would be fetched from elsewhere
  navigation_depth: 3

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            show_root_toc_entry: false
            members_order: source
            heading_level: 3
            separate_signature: true
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: true
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
