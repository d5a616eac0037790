# `make docs` builds the manual into build/site. Any warning, such as a broken link, fails the build.
site_name: sparsegrid
site_description: Global solutions of dynamic economic models
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages also open straight from the disk
exclude_docs: site/*.py
not_in_nav: source/**
hooks: [docs/site/pages.py]
extra_css: [site/style.css]
extra:
  polyfills: [site/iframe-worker.js] # which the offline search would otherwise fetch from the web

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: { logo: material/grid }
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
  palette: { primary: blue grey, accent: deep orange }

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - offline # so that the search works from the disk too
  - mkdocstrings:
      handlers:
        python:
          paths: [build/typed]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            extensions: [griffe_inherited_docstrings]
            heading_level: 1
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# docs/site/pages.py adds a page for each public name.
nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - Three papers: papers.md
      - The methods: methods.md
  - Write a model:
      - Equilibrium conditions: writing-a-model.md
      - Dynare files: dynare.md
      - Bellman equations: value-iteration.md
      - Continuous time: continuous-time.md
      - The Python that you may use: python.md
      - Built-in models: models.md
  - Solve:
      - Accuracy and options: solving.md
      - Simulations and figures: analysis.md
      - The command: command.md
  - Trust:
      - Error bars: error-bars.md
      - Performance: performance.md
  - Experiment:
      - Experiments and moments: experiments.md
      - Distributions and welfare: distributions.md
      - Transitions: transitions.md
  - Calibrate:
      - Other parameters: parameters.md
      - Calibration and estimation: estimation.md
  - Scale:
      - Clusters: clusters.md
      - Grids and the GPU: grids.md
  - Look up:
      - Files and limits: files.md
      - Architecture: architecture.md
      - Public names: api.md
