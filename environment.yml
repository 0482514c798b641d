# Conda supplies Python, and pip the same pinned versions that `make` installs.
name: spomlib
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[book,test]
