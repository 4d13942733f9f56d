//go:build !urfave_cli_no_docs

package command

import (
	"fmt"
	"os"
	"strings"

	"github.com/urfave/cli/v2"
)

// The scripts take the name, the first words, the cases of commands, and those of flags with a value.
const bashScript = `_%[1]s() {
	local word offered=%[2]q
	for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
		case $word in
%[3]s		esac
	done
	case ${COMP_WORDS[COMP_CWORD - 1]} in
	--interface) offered=$(command ls /sys/class/net) ;;
%[4]s	esac
	COMPREPLY=()
	while IFS= read -r word; do
		[[ $word == "${COMP_WORDS[COMP_CWORD]}"* ]] && COMPREPLY+=("$word")
	done <<<"${offered// /$'\n'}"
}
complete -o default -F _%[1]s %[1]s
`

const zshScript = `#compdef %[1]s
local word offered=%[2]q
for word in ${words[2,CURRENT-1]}; do
		case $word in
%[3]s		esac
done
case ${words[CURRENT-1]} in
	--interface) offered=$(command ls /sys/class/net) ;;
%[4]sesac
compadd -- ${=offered} || _files
`

// generate returns the manual page or a shell's completion, if ULFRA_GENERATE names
// one. Released binaries are built without it, which keeps them small.
func generate(app *cli.App) (text string, asked bool, err error) {
	switch os.Getenv("ULFRA_GENERATE") {
	case "man1":
		text, err = app.ToManWithSection(1)
	case "man8":
		text, err = app.ToManWithSection(8)
	case "fish":
		text, err = app.ToFishCompletion()
	case "bash":
		text = completion(bashScript, app)
	case "zsh":
		text = completion(zshScript, app)
	default:
		return "", false, nil
	}
	return text, true, err
}

func completion(script string, app *cli.App) string {
	var commands, valued strings.Builder
	words := func(flags []cli.Flag) string {
		names := "--help"
		for _, f := range flags {
			name := "--" + f.Names()[0]
			names += " " + name
			if f.(cli.DocGenerationFlag).TakesValue() && name != "--interface" {
				fmt.Fprintf(&valued, "\t%s) offered= ;;\n", name)
			}
		}
		return names
	}
	global := words(app.Flags)
	first := global + " --version"
	for _, c := range app.VisibleCommands() {
		own := global + strings.TrimPrefix(words(c.Flags), "--help")
		first += " " + c.Name
		if strings.HasPrefix(c.ArgsUsage, "lfn") {
			own += " lfn"
		}
		fmt.Fprintf(&commands, "\t\t%s) offered=%q ;;\n", c.Name, own)
	}
	return fmt.Sprintf(script, app.Name, first, &commands, &valued)
}
