site_name: pathline
site_description: Noisy frames in, trajectories out, with nothing to tune.
site_dir: site
use_directory_urls: false  # so that the site can be read from the disk
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, search.highlight]
  palette:
    primary: blue grey

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}  # hooks.py typesets what this marks
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as a forge makes anchors

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/keywords.py]
            docstring_style: numpy
            docstring_section_style: list
            # tests/test_docstrings.py checks the parameters, and also knows those of a named tuple.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            filters: ["!^_"]

# hooks.py adds every page that is not named here: to the section named after its folder, or else to Guide.
nav:
  - Gallery:
      - index.md
      - gallery/beads.md
      - gallery/molecules.md
      - gallery/cells.md
      - gallery/animals.md
      - gallery/flow.md
  - Guide:
      - tracking.md
      - movies.md
      - napari.md
      - linking.md
      - lineages.md
      - count.md
      - batch.md
      - own-detector.md
      - review.md
      - analysis.md
      - states.md
      - flow.md
      - denoising.md
      - calibration.md
      - cameras.md
      - fusion.md
      - waveforms.md
      - ranging.md
      - formats.md
      - long-runs.md
      - compiling.md
      - from-trackpy.md
      - from-openptv.md
      - glossary.md
  - Reference: reference.md
  - Methods:
      - papers.md
  - Benchmarks:
      - benchmarks.md
      - data.md
  - Development:
      - contributing.md
      - architecture.md
      - training.md
