# The checks that CI runs, with the same pinned tools. The quick tests run before a push.
default_install_hook_types: [pre-commit, pre-push]
default_stages: [pre-commit]
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, entry: scripts/check ruff, language: system, pass_filenames: false, types_or: [python, pyi, jupyter]}
      - {id: mypy, name: mypy, entry: scripts/check mypy, language: system, pass_filenames: false, files: ^recon/}
      - {id: imports, name: import-linter, entry: scripts/check imports, language: system, pass_filenames: false, files: ^recon/}
      - {id: site, name: the manual builds, entry: scripts/check site, language: system, pass_filenames: false, files: ^(docs/|mkdocs\.yml)}
      - {id: pins, name: the pins resolve, entry: .venv/bin/python scripts/pins.py check, language: system, pass_filenames: false, files: ^(pyproject\.toml|constraints\.txt)$}
      - {id: tests, name: the quick tests, entry: scripts/test, language: system, pass_filenames: false, stages: [pre-push]}
