site_name: merkit
site_description: Generalized linear mixed models for Python and C++
use_directory_urls: false  # so that the built site can be read from a folder

theme:
  name: material
  font: false  # the reader's own fonts: the site fetches nothing from other hosts
  icon:
    logo: material/chart-bell-curve
  features:
    - content.code.copy
    - navigation.footer
    - navigation.top
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      accent: indigo
      toggle: {icon: material/weather-night, name: Switch to dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      accent: indigo
      toggle: {icon: material/weather-sunny, name: Switch to light}
extra_css: [manual.css]

hooks: [.ci/mkdocs_hook.py]
markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            allow_inspection: false  # read the source, so that the site builds without the compiled core
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 90
            show_signature_annotations: false
            heading_level: 3
            extensions: [.ci/griffe_extension.py]
validation:
  omitted_files: warn
  anchors: warn

nav:
  - Home: index.md
  - install.md
  - Guide:
      - guide/first.md
      - guide/design.md
      - guide/family.md
      - guide/summary.md
      - guide/checking.md
      - guide/warnings.md
  - Coming from another package:
      - lme4.md
      - glmmtmb.md
      - statsmodels.md
  - Tutorials:
      - Reaction times: tutorials/reaction_times.md
      - Counts with many zeros: tutorials/salamanders.md
      - Ratings: tutorials/wine.md
      - A longitudinal trial: tutorials/trial.md
      - A phylogeny: tutorials/phylogeny.md
      - Proportions: tutorials/cbpp.md
      - A binary response: tutorials/contraception.md
      - When Laplace fails: tutorials/toenail.md
      - The paper, reproduced: paper.md
  - Topics:
      - Formulas and data:
          - formulas.md
          - expressions.md
          - factors.md
          - data.md
      - Responses:
          - families.md
          - zeros.md
          - dispersion.md
          - ordinal.md
          - custom.md
      - Random effects and smooths:
          - covariance.md
          - series.md
          - series_details.md
          - repeated.md
          - related.md
          - smooths.md
          - smooths_details.md
      - Fitting:
          - convergence.md
          - boundaries.md
          - priors.md
          - quadrature.md
          - curvature.md
          - optimizers.md
      - Using a fit:
          - fits.md
          - prediction.md
          - simulation.md
          - saving.md
      - Tests and intervals:
          - inference.md
          - comparing.md
          - intervals.md
          - bootstrap.md
          - robust.md
          - imputation.md
          - power.md
      - Checks:
          - diagnostics.md
          - residuals.md
          - influence.md
          - r2.md
      - Reporting:
          - means.md
          - contrasts.md
          - effects.md
          - plots.md
          - tables.md
      - Large problems:
          - large.md
          - many.md
          - many_details.md
          - cluster.md
          - distributed.md
      - Going further:
          - sklearn.md
          - stages.md
          - matrices.md
          - cpp.md
          - cpp_models.md
          - cpp_classes.md
  - Reference:
      - API:
          - api.md
          - api/fitting.md
          - api/families.md
          - api/estimates.md
          - api/prediction.md
          - api/inference.md
          - api/checks.md
          - api/several.md
          - api/stages.md
          - api/sklearn.md
          - api/other.md
      - datasets.md
      - validation.md
      - performance.md
      - Algorithms:
          - algorithm.md
          - algorithm_structure.md
          - algorithm_search.md
      - format.md
      - architecture.md
      - upgrading.md
