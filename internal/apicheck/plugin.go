package main

import (
	"regexp"
	"slices"

	"golang.org/x/exp/apidiff"
)

// manual is the page that shows the Go client of the bus, where the released commit has it.
const manual = "docs/bus.md"

var (
	word = regexp.MustCompile(`\w+`)
	// changedName finds the last name before the colon, in a message such as "(*Session).Send: removed".
	changedName = regexp.MustCompile(`(\w+)[^\w:]*:`)
)

// pluginBreaks returns the incompatible changes to those names of package plugin that the released manual shows.
func pluginBreaks(released, today tree, page string) (breaks []string) {
	if today["plugin"] == nil {
		return []string{"plugin: the package is gone"}
	}
	shown := word.FindAllString(page, -1)
	for _, c := range apidiff.Changes(released["plugin"], today["plugin"]).Changes {
		if name := changedName.FindStringSubmatch(c.Message); !c.Compatible && (name == nil || slices.Contains(shown, name[1])) {
			breaks = append(breaks, "plugin."+c.Message)
		}
	}
	return breaks
}
