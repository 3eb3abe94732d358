root: README
subtrees:
  - caption: Tutorials
    entries:
      - file: docs/guide
      - file: docs/tutorial
      - glob: notebooks/*
  - caption: Tasks
    entries:
      - file: docs/data
      - file: docs/missing
      - file: docs/questions
      - file: docs/histories
      - file: docs/strategies
      - file: docs/recurrent
      - file: docs/course
      - file: docs/effects
      - file: docs/report
      - file: docs/command-line
      - file: docs/r
      - file: docs/studies
      - file: docs/extending
  - caption: Method
    entries:
      - file: docs/method
      - file: docs/validation
      - file: docs/performance
  - caption: Reference
    entries:
      - file: docs/terms
      - file: docs/other-tools
      - file: docs/reference
      - file: docs/api/index
        entries:
          - file: docs/api/data
          - file: docs/api/estimands
          - file: docs/api/interventions
          - file: docs/api/estimator
          - file: docs/api/results
          - file: docs/api/learners
          - file: docs/api/plots
          - file: docs/api/simulation
      - file: torchtmle/data/bundled/README
      - file: CONTRIBUTING
