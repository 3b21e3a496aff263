# The make targets of .ci/run, with a job for each of its two environments.
name: CI
on: [push, pull_request]
permissions:
  contents: read

jobs:
  oldest-with-mumps:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make mumps
      - run: make lint
      - run: make test
      - run: make check-docs PAGES=README.md
      - run: make docs

  newest-without-mumps:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: make test-newest
