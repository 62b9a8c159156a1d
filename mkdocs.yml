site_name: jaxevop
strict: true
use_directory_urls: false  # so that the site opens from a folder, without a server
exclude_docs: "*.py"
hooks: [docs/hooks.py]
extra_css: [style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false  # nothing is fetched from the network
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions:
  - admonition
  - attr_list
  - mkdocs-click
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py]
            filters: ["!^_"]
            heading_level: 2
            show_root_toc_entry: false
            inherited_members: [replace]
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
nav:
  - Home: index.md
  - tutorial.md
  - How to:
      - studies.md
      - comparing.md
      - gp-evop.md
      - shield.md
      - your-plant.md
      - real-plants.md
      - surrogates.md
      - campaigns.md
      - campaign-settings.md
      - campaign-files.md
      - gest.md
      - tuning.md
      - gradients.md
      - policies.md
      - rare-events.md
      - scaling.md
      - plots.md
      - your-algorithm.md
  - Explanations:
      - algorithms.md
      - pooled.md
      - evop.md
      - theory.md
      - case-studies.md
      - speed.md
  - Evidence:
      - evidence/index.md
      - evidence/algorithms.md
      - evidence/gp-evop.md
      - evidence/evop.md
      - evidence/rivals.md
      - evidence/intervals.md
      - evidence/campaigns.md
      - evidence/plants.md
      - evidence/shield.md
      - evidence/suite.md
      - evidence/rare-events.md
      - evidence/gradients.md
      - evidence/tuning.md
      - evidence/parameters.md
      - evidence/surrogates.md
      - evidence/speed.md
      - evidence/accelerators.md
  - Reference:
      - reference/jaxevop.md
      - reference/problems.md
      - reference/noise.md
      - reference/parts.md
      - reference/theory.md
      - reference/plots.md
      - reference/gest.md
      - reference/commands.md
  - The project:
      - upgrading.md
      - developing.md
