version: "2"

run:
  tests: true
  allow-parallel-runners: true

linters:
  default: standard
  disable:
    - govet # make lint runs go vet itself
  enable:
    - bidichk # text that reads otherwise than it compiles
    - durationcheck # a duration times a duration
    - errorlint # comparisons that miss wrapped errors
    - gocheckcompilerdirectives # misspelt //go: lines, which are silently ignored
    - makezero # appending to a slice that was made with a length
    - nilnesserr # returning an earlier error that is known to be nil
    - nolintlint # exceptions that give no reason or are no longer needed
    - reassign # changing another package's errors
  settings:
    errorlint:
      errorf: false
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    generated: strict

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
