package main

import (
	"cmp"
	"go/constant"
	"go/types"
	"reflect"
	"slices"
	"strings"
)

// documents are the types that the programs read or print as JSON. Their Go names are
// private, and their keys are not.
// A package is named without its folder, which may change.
var documents = []struct{ inPackage, name string }{
	{"control", "Request"}, {"control", "Reply"}, {"doctor", "Finding"}, {"lab", "Outcome"},
}

// jsonBreaks returns the keys and words of the release that today's documents lack. It
// covers the keys that are left out when empty, which no run of the daemon would all show.
func jsonBreaks(released, today tree) (breaks []string) {
	for _, promise := range missing(released.json(), today.json()) {
		breaks = append(breaks, "JSON no longer has "+promise)
	}
	return breaks
}

func (t tree) json() (promises []string) {
	for _, d := range documents {
		for _, p := range t {
			if document := p.Scope().Lookup(d.name); document != nil && p.Name() == d.inPackage {
				promises = append(promises, keys(d.name, document.Type())...)
			}
		}
	}
	return promises
}

// keys lists each key under a path with its kind, and each word that a string there can be.
func keys(path string, t types.Type) (all []string) {
	named, isNamed := types.Unalias(t).(*types.Named)
	if isNamed && types.NewMethodSet(t).Lookup(nil, "MarshalText") != nil {
		return []string{path + " as " + named.Obj().Name()}
	}
	switch u := t.Underlying().(type) {
	case *types.Pointer:
		return keys(path, u.Elem())
	case *types.Slice:
		return keys(path+"[]", u.Elem())
	case *types.Map:
		return keys(path+".*", u.Elem())
	case *types.Struct:
		for i := range u.NumFields() {
			f := u.Field(i)
			switch key, _, _ := strings.Cut(reflect.StructTag(u.Tag(i)).Get("json"), ","); {
			case !f.Exported() || key == "-":
			case f.Embedded() && key == "":
				all = append(all, keys(path, f.Type())...)
			default:
				all = append(all, keys(path+"."+cmp.Or(key, f.Name()), f.Type())...)
			}
		}
		return all
	}
	if isNamed {
		scope := named.Obj().Pkg().Scope()
		for _, name := range scope.Names() {
			if c, ok := scope.Lookup(name).(*types.Const); ok && types.Identical(c.Type(), t) && c.Val().Kind() == constant.String {
				all = append(all, path+" = "+c.Val().ExactString())
			}
		}
	}
	return append(all, path+" as "+t.Underlying().String())
}

func missing(promised, kept []string) []string {
	return slices.DeleteFunc(slices.Sorted(slices.Values(promised)), func(p string) bool { return slices.Contains(kept, p) })
}
