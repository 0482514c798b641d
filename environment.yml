# Conda supplies Python, and pip the newest versions that pyproject.toml allows.
name: spomlib
channels: [conda-forge]
dependencies:
  - python>=3.11
  - pip
  - pip:
      - --editable .[book,test]
