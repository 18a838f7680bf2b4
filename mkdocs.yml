site_name: superfast-lra
site_description: SVD, PCA and CUR of matrices too large for memory
site_dir: build/site
strict: true

theme:
  name: readthedocs
  highlightjs: false

hooks: [.ci/site_pages.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Guides: [cells.md, genotypes.md, climate.md, embeddings.md]
  - Using it: [preparing.md, choosing.md, formats.md, clusters.md, audits.md]
  - Trusting it: [accuracy.md, convergence.md, constants.md, calibration.md, benchmarks.md, paper.md]
  - Looking up: [reference.md, functions.md, glossary.md, upgrading.md]
  - Changing it: [how-it-works.md, contributing.md]
