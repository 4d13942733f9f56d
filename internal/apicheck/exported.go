package main

import (
	"fmt"
	"go/types"
	"regexp"
	"strings"

	"golang.org/x/exp/apidiff"
)

// goBreaks returns the incompatible changes of the exported Go names.
//
// apidiff looks at one package at a time, so it cannot follow a type that has become an
// alias of one in another package: it takes an equal name on trust, and a different one
// for a break. Those types are compared here, member by member.
func goBreaks(released, today tree) (breaks []string) {
	for _, path := range released.public() {
		if today[path] == nil {
			breaks = append(breaks, path+": the package is gone")
			continue
		}
		for _, c := range apidiff.Changes(released[path], today[path]).Changes {
			if !c.Compatible && !isOnlyMoved(c.Message, today[path], today) {
				breaks = append(breaks, path+"."+c.Message)
			}
		}
		for _, name := range released[path].Scope().Names() {
			if old := released[path].Scope().Lookup(name); old.Exported() && movedType(today[path], name) != nil {
				for _, member := range missing(members(old.Type(), today), members(movedType(today[path], name), today)) {
					breaks = append(breaks, fmt.Sprintf("%s.%s: no longer has %s", path, name, member))
				}
			}
		}
	}
	return breaks
}

// movedType returns what a name stands for, if it is an alias of a type in another package.
func movedType(p *types.Package, name string) *types.Named {
	if alias, ok := p.Scope().Lookup(name).(*types.TypeName); ok {
		if target, ok := types.Unalias(alias.Type()).(*types.Named); ok && target.Obj().Pkg() != p {
			return target
		}
	}
	return nil
}

var (
	changed    = regexp.MustCompile(`^\S+: changed from (.*) to (.*)$`)
	identifier = regexp.MustCompile(`[\w./]+`)
)

// isOnlyMoved reports whether both sides of apidiff's message are the same type, once aliases are followed.
func isOnlyMoved(message string, own *types.Package, today tree) bool {
	follow := func(text string) string {
		return identifier.ReplaceAllStringFunc(text, func(name string) string {
			if target := movedType(own, name); target != nil {
				return target.String()
			}
			return today.resolve(name)
		})
	}
	sides := changed.FindStringSubmatch(message)
	return sides != nil && follow(sides[1]) != sides[1] && follow(sides[1]) == follow(sides[2])
}

// members describes what a program can rely on of a type.
func members(t types.Type, today tree) (all []string) {
	if fields, ok := t.Underlying().(*types.Struct); ok {
		for f := range fields.Fields() {
			if f.Exported() {
				all = append(all, "field "+f.Name()+" "+spell(f.Type(), today))
			}
		}
	} else {
		all = append(all, "the underlying type "+spell(t.Underlying(), today))
	}
	if types.Comparable(t) {
		all = append(all, "==")
	}
	for receiver, set := range map[string]types.Type{"method ": t, "pointer method ": types.NewPointer(t)} {
		for m := range types.NewMethodSet(set).Methods() {
			if m.Obj().Exported() {
				all = append(all, receiver+m.Obj().Name()+spell(m.Type(), today))
			}
		}
	}
	return all
}

// spell writes a type with no names of parameters, and with each name as today's tree resolves it.
func spell(t types.Type, today tree) string {
	switch t := t.(type) {
	case *types.Signature:
		return spell(t.Params(), today) + spell(t.Results(), today)
	case *types.Tuple:
		var parts []string
		for v := range t.Variables() {
			parts = append(parts, spell(v.Type(), today))
		}
		return "(" + strings.Join(parts, ", ") + ")"
	}
	return identifier.ReplaceAllStringFunc(t.String(), today.resolve)
}

// resolve follows a qualified name that is an alias.
func (t tree) resolve(qualified string) string {
	for _, p := range t {
		if name, ok := strings.CutPrefix(qualified, p.Path()+"."); ok && movedType(p, name) != nil {
			return movedType(p, name).String()
		}
	}
	return qualified
}
