site_name: largecommot
site_description: Rate-distortion functions with true lower and upper bounds
strict: true
# Plain file names let the site be read from a folder, without a server.
use_directory_urls: false

theme:
  name: material
  # The site fetches nothing from elsewhere, so it works on a cluster without internet.
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Bound your samples: how-to/samples.md
      - Bound the source itself: how-to/continuous.md
      - See where the reproduction changes: how-to/atoms.md
      - Use a source's memory: how-to/memory.md
      - Choose a distortion: how-to/distortions.md
      - Work with a distortion matrix: how-to/matrices.md
      - Fit a model to confusions: how-to/fitting.md
      - Add limits, noise or side information: how-to/questions.md
      - Compare a codec with the bound: how-to/codecs.md
      - Design codebooks and budget a model: how-to/models.md
      - Estimate in many dimensions: how-to/estimate.md
      - Compute perception, bottleneck and capacity: how-to/family.md
      - Sweep on a cluster: how-to/cluster.md
      - Use a GPU: how-to/gpu.md
  - Reference:
      - Problems and targets: reference/problems.md
      - Results and their files: reference/results.md
      - Input files and limits: reference/files.md
      - The model report: reference/model-report.md
      - Commands: reference/commands.md
      - "Python: R(D)": reference/python.md
      - "Python: coding and estimates": reference/python-coding.md
      - "Python: related problems": reference/python-family.md
      - "Python: files, clusters and errors": reference/python-files.md
  - Methods:
      - R(D) and its bounds: methods/rate-distortion.md
      - Kernels: methods/kernels.md
      - Continuous sources: methods/continuous.md
      - Limits, side information and derivatives: methods/questions.md
      - Fields and chains: methods/memory.md
      - Codebooks and allocation: methods/coding.md
      - The estimate: methods/estimate.md
      - Perception, bottleneck and capacity: methods/family.md
      - The paper, reproduced: methods/paper.md
      - Literature: methods/literature.md
  - Performance: performance.md
  - Architecture: architecture.md
  - Changelog: changelog.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [scripts/manual_hooks.py]
extra_css: [assets/manual.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
