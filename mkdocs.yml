site_name: swarm-gym
site_dir: build/docs
strict: true
exclude_docs: |
  /site/*.py
  __pycache__/
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]
watch: [README.md, swarm_gym]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Pages fetch nothing: no web fonts, and no repo_url, whose stars the theme would ask for.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.follow]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }
extra:
  # The hooks write it. Under this name, the offline plugin adds none from a CDN.
  polyfills: [assets/javascripts/iframe-worker.js]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }  # The hooks turn it into MathML.
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub makes, Greek letters included.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            extensions: [docs/site/plain_defaults.py]
            filters: []
            line_length: 80
            members_order: source
            separate_signature: true
            show_attribute_values: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Home: index.md
  - Start here:
      - glossary.md
      - examples.md
  - The problem:
      - environments.md
      - observations.md
      - model.md
      - scenarios.md
      - own-models.md
  - Controllers:
      - own-defenders.md
      - training.md
      - gradients.md
      - optimal-control.md
      - general-problems.md
  - Results:
      - benchmark.md
      - learners.md
      - study.md
      - speed.md
  - Running and changing it:
      - outputs.md
      - clusters.md
      - architecture.md
      - CHANGELOG.md
  - API reference:
      - Environment classes: api/environments.md
      - swarm_gym: api/swarm_gym.md
      - swarm_gym.scenario: api/swarm_gym.scenario.md
      - swarm_gym.ocp: api/swarm_gym.ocp.md
      - swarm_gym.rl: api/swarm_gym.rl.md
      - swarm_gym.benchmark: api/swarm_gym.benchmark.md
      - swarm_gym.viz: api/swarm_gym.viz.md
      - swarm_gym.jobs: api/swarm_gym.jobs.md
