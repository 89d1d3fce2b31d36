# scripts/docs builds this. The front page and the reference come from scripts/site_pages.py.
site_name: torchsfp
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [scripts/site_pages.py]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Start:
      - tutorial.md
      - choosing.md
      - gallery.md
  - Solving:
      - unknowns.md
      - sets.md
      - solvers.md
      - minimize.md
      - layers.md
      - differentiable.md
      - superiorization.md
      - applications.md
      - extending.md
      - gpu.md
      - suppy.md
  - Radiotherapy:
      - planning.md
      - goals.md
      - models.md
      - rbe.md
      - delivery.md
      - report.md
      - formats.md
      - dicom.md
  - Reference:
      - api.md
      - reference/problems.md
      - reference/sets.md
      - reference/maps.md
      - reference/solvers.md
      - reference/applications.md
      - reference/radiotherapy.md
  - Background:
      - performance.md
      - architecture.md
      - papers/xu.md
      - papers/brooke.md
      - papers/bonacker.md
      - papers/aragon-artacho.md
