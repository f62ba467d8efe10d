site_name: xda
site_description: Data assimilation for the geosciences, on xarray and dask
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members: false
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
nav:
  - index.md
  - Tutorial: quick-start.md
  - Guides:
      - coupling.md
      - observations.md
      - tuning.md
      - clusters.md
      - migrating.md
      - extending.md
      - laws.md
  - Data:
      - data-model.md
      - conventions.md
      - ensembles.md
      - grids.md
      - model-families.md
      - levels.md
      - operators.md
      - quality-control.md
  - Runs:
      - cycling.md
      - external-models.md
      - run-store.md
      - daily-runs.md
      - run-checks.md
      - coupled.md
      - models.md
      - perturbations.md
      - model-bias.md
  - Methods:
      - methods.md
      - localisation.md
      - inflation.md
      - stride.md
      - weights.md
      - iau.md
      - serial-filters.md
      - kalman.md
      - covariances.md
      - balance.md
      - variational.md
      - hybrids.md
      - sigma-points.md
      - particle-filters.md
      - local-particle-filter.md
      - proposal-filters.md
  - After a run:
      - diagnostics.md
      - plots.md
      - report.md
      - observation-impact.md
  - Results:
      - scoreboard.md
      - benchmarks.md
      - atmosphere.md
  - Reference:
      - command-line.md
      - api.md
      - limits.md
      - architecture.md
