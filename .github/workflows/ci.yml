name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v4
      # .ci/run finds both on PATH. They are pyproject.toml's oldest and its own newest_version.
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.14
      - run: .ci/run
