//go:build urfave_cli_no_docs

package command

import "github.com/urfave/cli/v2"

func generate(*cli.App) (text string, asked bool, err error) { return "", false, nil }
