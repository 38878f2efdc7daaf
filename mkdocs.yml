site_name: labdsp
site_description: Waveforms, instrument control and offline DSP for optical transmission labs
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder, with no server
exclude_docs: |
  *.py
theme:
  name: material
  font: false  # bench PCs have no internet
  features: [content.code.copy, navigation.sections]
hooks: [docs/site.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., instruments]
          options:
            extensions: [docs/site.py:FencedExamples]
            show_root_heading: true
            show_source: false
            inherited_members: true
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            separate_signature: true
            filters: ["!^_", "!^model_config$"]
markdown_extensions: [pymdownx.superfences, tables, {toc: {permalink: true}}]
validation:
  links: {not_found: warn, anchors: warn, unrecognized_links: warn, absolute_links: warn}
