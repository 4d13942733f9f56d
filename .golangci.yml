version: "2"
linters:
  default: standard
  enable:
    - copyloopvar
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - predeclared
    - unconvert
  settings:
    gocritic:
      disable-all: true
      enabled-checks:
        - initClause # an if header holds only what its condition uses
    misspell:
      locale: UK
      mode: restricted
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
