site_name: merkit
site_description: Generalized linear mixed models for Python and C++
theme: readthedocs
hooks: [.ci/mkdocs_hook.py]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - install.md
  - Tutorials:
      - tutorials/cbpp.md
      - tutorials/contraception.md
      - tutorials/toenail.md
  - Models:
      - formulas.md
      - families.md
      - zeros.md
      - dispersion.md
      - ordinal.md
      - covariance.md
      - priors.md
      - quadrature.md
      - convergence.md
  - Fits:
      - fits.md
      - inference.md
      - diagnostics.md
      - saving.md
      - cluster.md
  - Reporting:
      - means.md
      - robust.md
      - tables.md
      - imputation.md
      - power.md
  - Going further:
      - sklearn.md
      - stages.md
      - cpp.md
      - lme4.md
      - paper.md
  - Reference:
      - api.md
      - algorithm.md
      - performance.md
      - architecture.md
      - upgrading.md
