format: jb-book
root: book/intro
parts:
  - caption: Patches
    chapters:
      - file: book/talk/n-patch
      - file: book/talk/branching
      - file: book/talk/lln
      - file: book/talk/clt
      - file: book/talk/cycles
      - file: book/talk/joining
      - file: book/talk/lifetime
      - file: book/talk/landscapes
  - caption: Counts
    chapters:
      - file: book/notes/count-model
      - file: book/notes/operators
      - file: book/notes/closed-forms
      - file: book/notes/algorithm
      - file: book/notes/large-counts
      - file: book/notes/saddlepoint
      - file: book/notes/random-effects
  - caption: Your own survey
    chapters:
      - file: book/guide/your-counts
      - file: book/guide/misfit
      - file: book/guide/answer
      - file: book/guide/priors
      - file: book/guide/your-model
      - file: book/guide/files
      - file: book/guide/formulas
      - file: book/guide/command-line
  - caption: In the field, and beyond
    chapters:
      - file: book/field/aland
      - file: book/field/lynx
      - file: book/field/salamanders
      - file: book/field/birds
      - file: book/beyond/open-questions
  - caption: Reference
    chapters:
      - file: book/reference/errata
      - file: book/reference/ledger
      - file: book/reference/glossary
      - file: book/reference/notation
      - file: book/reference/benchmarks
      - file: book/reference/api
      - file: book/reference/contributing
      - file: book/reference/bibliography
