site_name: recon
site_description: Reconstruct microstructures from one image, with evidence that the result is right
site_dir: build/site
use_directory_urls: false  # So that the site can be opened from a disk.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The pages load nothing from other servers.
  palette: {primary: indigo}
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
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
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            show_overloads: false
            extensions: [scripts/api_reference.py]

nav:
  - index.md
  - installing.md
  - Guides:
      - guides/scan.md
      - guides/paint.md
      - guides/slice.md
      - guides/upscale.md
      - guides/property.md
      - guides/mesh.md
      - guides/cluster.md
      - guides/own-model.md
  - Methods:
      - Which method: methods/index.md
      - methods/pyramid.md
      - methods/flow.md
      - methods/patterns.md
      - methods/objects.md
      - methods/anneal.md
      - methods/grf.md
      - methods/clusters.md
      - methods/ssae.md
      - methods/tree.md
      - methods/dcgan.md
      - methods/slicegan.md
      - methods/upscaling.md
      - methods/lssr.md
      - methods/mps.md
  - Measuring:
      - results.md
      - evidence.md
      - descriptors.md
      - transport.md
      - elasticity.md
      - drainage.md
      - electrodes.md
  - Reference:
      - Scans: scans.md
      - segmenting.md
      - files.md
      - datasets.md
      - meshes.md
      - targets.md
      - large.md
      - scale.md
      - gpus.md
      - framework.md
      - config.md
  - API:
      - api/index.md
      - api/descriptors.md
      - api/transport.md
      - api/mechanics.md
      - api/modules.md
  - Project:
      - benchmarks.md
      - developing.md
