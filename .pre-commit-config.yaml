# The hooks run the ruff that constraints.txt pins, so they agree with .ci/run.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: scripts/run ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: scripts/run ruff format --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
        require_serial: true
