# From the repository's root: mkdocs build -f docs/site/mkdocs.yml, or serve in place of build.
site_name: lpmdp
site_description: Optimal policies for production control and other Markov decision processes, by linear programming
docs_dir: ..
site_dir: ../../build/site
exclude_docs: |
  *.py
  __pycache__/
  mkdocs.yml
use_directory_urls: false  # The pages then open from a folder too, and the path in an <img> stays right.

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Nothing is fetched from another host.
  features:
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: indigo
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo
extra_css: [site/style.css]

plugins: [search]
hooks: [mathematics.py, notebooks.py]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""], inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Start here:
      - index.md
      - glossary.md
  - Tutorials:
      - tutorials/index.md
      - tutorials/1-maintenance.md
      - tutorials/2-all-states.md
      - tutorials/3-hedging.md
      - tutorials/4-constraints.md
      - tutorials/5-benchmarks.md
      - tutorials/6-criteria.md
      - tutorials/7-your-own-model.md
      - tutorials/8-planning.md
      - tutorials/9-q-learning.md
  - How-to:
      - how-to/index.md
      - Everyday tasks:
          - how-to/data.md
          - how-to/large-model.md
          - how-to/paper-table.md
          - how-to/grading.md
      - Changing the LP:
          - how-to/budget.md
          - how-to/threshold.md
          - how-to/capacity.md
          - how-to/risk.md
          - how-to/scenarios.md
  - Gallery:
      - gallery/index.md
  - Reference:
      - reference/index.md
      - Models:
          - reference/models.md
          - reference/expressions.md
          - reference/rules.md
          - reference/constraints.md
          - reference/tables.md
          - reference/instances.md
          - reference/formats.md
      - Built-in systems:
          - reference/backorder.md
          - reference/lost-sales.md
          - reference/fluid.md
      - Commands and results:
          - reference/cli.md
          - reference/api.md
          - reference/answers.md
          - reference/plots.md
          - reference/solvers.md
          - reference/performance.md
      - Beyond one solve:
          - reference/extending.md
          - reference/plans.md
          - reference/planning.md
          - reference/suites.md
          - reference/learning.md
  - Mathematics:
      - mathematics/index.md
      - lp.md
      - mathematics/constrained.md
      - Making the MDP finite:
          - mathematics/truncation.md
          - mathematics/queues.md
          - mathematics/fluid-grid.md
          - mathematics/factors.md
          - mathematics/durations.md
      - Proofs and bounds:
          - mathematics/certificates.md
          - mathematics/proofs.md
          - mathematics/bounds.md
          - mathematics/marginals.md
          - mathematics/errata.md
  - Contributing:
      - internals/architecture.md
      - internals/adding-a-system.md
      - internals/certificate-format.md
      - internals/manual.md
