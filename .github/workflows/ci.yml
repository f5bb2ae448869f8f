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
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/run

  platforms:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Run the README's two commands, in this system's own shell
        shell: python
        run: |
          import os
          import subprocess
          from pathlib import Path

          start = "python -m venv" if os.name == "nt" else "python3 -m venv"
          lines = Path("README.md").read_text("utf-8").splitlines()
          demo, tests = [line for line in lines if line.startswith(start)]
          subprocess.run(demo, shell=True, check=True)
          subprocess.run(tests, shell=True, check=True)
      - name: Check the recorded bytes and pixels
        if: ${{ !cancelled() }}
        shell: bash
        run: .venv/${{ runner.os == 'Windows' && 'Scripts' || 'bin' }}/smvq selftest
