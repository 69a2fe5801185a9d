# The commands are those of CONTRIBUTING.md. So far they have been run on Linux only.
name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  linux:
    name: Everything, on Linux
    runs-on: ubuntu-latest
    container: python:3.11-bookworm  # Debian, whose packages .ci/run names
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  others:
    name: Tests and the demo, on ${{ matrix.system }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - system: macos-latest
            bin: .venv/bin
          - system: windows-latest
            bin: .venv/Scripts
    defaults:
      run:
        shell: bash
    steps:
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - if: runner.os == 'Windows'
        run: choco install make --no-progress
      - run: make test demo PYTHON=python BIN=${{ matrix.bin }}
