# This workflow has not yet been run on GitHub. The scripts that it calls are tested on Linux.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Lint, build the site and test
        run: .ci/run
      - uses: actions/upload-artifact@v7
        with:
          name: site
          path: build/site
