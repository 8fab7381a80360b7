package promises

import (
	"cmp"
	"encoding"
	"reflect"
	"strings"
)

// JSONFields lists the values in the JSON of a Go type by their paths and kinds, as in
// ".hosts[].name string". The lines do not depend on the names or packages of Go types.
func JSONFields(t reflect.Type) []string { return jsonFields("", t) }

func jsonFields(path string, t reflect.Type) (lines []string) {
	line := func(kind string) []string { return []string{cmp.Or(path, ".") + " " + kind} }
	switch kind := t.Kind(); {
	case reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextMarshaler]()), kind == reflect.String:
		return line("string")
	case kind == reflect.Bool:
		return line("boolean")
	case kind == reflect.Pointer:
		return jsonFields(path, t.Elem())
	case kind == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return line("string")
	case kind == reflect.Slice || kind == reflect.Array:
		return jsonFields(path+"[]", t.Elem())
	case kind == reflect.Map:
		return jsonFields(path+".*", t.Elem())
	case kind != reflect.Struct:
		return line("number")
	}
	for field := range t.Fields() {
		name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		if field.Anonymous && name == "" {
			lines = append(lines, jsonFields(path, field.Type)...)
		} else if field.IsExported() && name != "-" {
			name = cmp.Or(name, field.Name)
			// A program that counts on a field breaks also when the field becomes optional.
			if strings.Contains(options, "omit") {
				name += "?"
			}
			lines = append(lines, jsonFields(path+"."+name, field.Type)...)
		}
	}
	return lines
}
