# `pip install '.[docs]'`, and then `mkdocs build --strict` writes the manual to site/.
site_name: streamsdp
site_description: A certified low-rank solver for semidefinite programs that do not fit in memory
use_directory_urls: false  # So that the pages also open straight from the folder.

nav:
  - index.md
  - Getting started:
      - tutorial.md
      - gallery.md
      - troubleshooting.md
  - Guides:
      - python.md
      - models.md
      - cvxpy.md
      - hpc.md
      - verify.md
      - upgrading.md
  - Reference:
      - commands.md
      - api.md
      - formats.md
      - store.md
  - How it works:
      - certificate.md
      - methods.md
      - recovery.md
      - architecture.md
  - Measurements:
      - benchmarks.md
      - instances.md

# With --strict, each warning is an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs  # It comes with MkDocs, and so do its fonts and scripts.
  highlightjs: false  # That one would load from another host. Pygments colours the code instead.
  navigation_depth: 3
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight: { noclasses: true, pygments_style: friendly }
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that git hosts make, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - autorefs: { link_titles: false }
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
