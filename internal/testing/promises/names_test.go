package promises

import (
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
	"path"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

// typeOf prints a type without the names of parameters, which callers do not see.
func typeOf(e ast.Expr) string {
	ast.Inspect(e, func(n ast.Node) bool {
		if f, ok := n.(*ast.FuncType); ok {
			f.Params, f.Results = unnamed(f.Params), unnamed(f.Results)
		}
		return true
	})
	return types.ExprString(e)
}

func unnamed(list *ast.FieldList) *ast.FieldList {
	if list == nil {
		return nil
	}
	plain := new(ast.FieldList)
	for _, field := range list.List {
		for range max(1, len(field.Names)) {
			plain.List = append(plain.List, &ast.Field{Type: field.Type})
		}
	}
	return plain
}

// exported lists what a declaration offers to other packages.
func exported(decl ast.Decl) (names []string) {
	if f, ok := decl.(*ast.FuncDecl); ok {
		owner := ""
		if f.Recv != nil {
			owner = typeOf(f.Recv.List[0].Type) + "."
		}
		if f.Name.IsExported() && (owner == "" || token.IsExported(strings.TrimPrefix(owner, "*"))) {
			names = append(names, owner+f.Name.Name+" "+typeOf(f.Type))
		}
		return names
	}
	group := decl.(*ast.GenDecl)
	for _, spec := range group.Specs {
		switch spec := spec.(type) {
		case *ast.ValueSpec:
			for _, name := range spec.Names {
				if name.IsExported() {
					names = append(names, name.Name+" "+group.Tok.String())
				}
			}
		case *ast.TypeSpec:
			if spec.Name.IsExported() {
				names = append(names, exportedType(spec)...)
			}
		}
	}
	return names
}

// A struct may grow. An interface may not, so it is one line.
func exportedType(spec *ast.TypeSpec) []string {
	structure, ok := spec.Type.(*ast.StructType)
	if !ok {
		return []string{spec.Name.Name + " type " + typeOf(spec.Type)}
	}
	names := []string{spec.Name.Name + " struct"}
	for _, field := range structure.Fields.List {
		kind := typeOf(field.Type)
		if last := kind[strings.LastIndexAny(kind, "*.")+1:]; field.Names == nil && token.IsExported(last) {
			names = append(names, spec.Name.Name+" embeds "+kind)
		}
		for _, name := range field.Names {
			if name.IsExported() {
				names = append(names, spec.Name.Name+"."+name.Name+" "+kind)
			}
		}
	}
	return names
}

func TestPromisedGoNames(t *testing.T) {
	var public []name
	inner := map[typeName][]name{}
	for _, s := range sources(t) {
		for _, decl := range s.Decls {
			for _, line := range exported(decl) {
				if n := (name{s, line}); s.public() {
					public = append(public, n)
				} else if !strings.HasSuffix(line, " const") {
					inner[n.owner()] = append(inner[n.owner()], n)
				}
			}
		}
	}
	// An internal type that a promised name shows is promised too, and programs must be able to write it.
	var offered []string
	shown, aliased := map[typeName]bool{}, map[typeName]bool{}
	for i := 0; i < len(public); i++ {
		n := public[i]
		offered = append(offered, n.dir+": "+n.line)
		for _, used := range n.uses() {
			if fields := strings.Fields(n.line); n.public() && len(fields) == 3 && fields[1] == "type" {
				aliased[used] = true
			}
			if len(inner[used]) > 0 && !shown[used] {
				shown[used], public = true, append(public, inner[used]...)
			}
		}
	}
	for used := range shown {
		if !aliased[used] {
			t.Errorf("a promised name shows %s of %s, which has no alias in a public package", used.name, used.dir)
		}
	}
	Hold(t, "testdata/go.txt", offered)
}

// A name is a line from exported, in its file.
type name struct {
	source
	line string
}

type typeName struct{ dir, name string }

var mention = regexp.MustCompile(`(?:(\w+)\.)?\b([A-Z]\w*)`)

func (n name) owner() typeName {
	first, _, _ := strings.Cut(strings.TrimPrefix(strings.Fields(n.line)[0], "*"), ".")
	return typeName{n.dir, first}
}

// uses returns the project's types that the line may mention.
func (n name) uses() (types []typeName) {
	_, kind, _ := strings.Cut(n.line, " ")
	for _, m := range mention.FindAllStringSubmatch(kind, -1) {
		if m[1] == "" {
			types = append(types, typeName{n.dir, m[2]})
		}
		for _, spec := range n.Imports {
			if dir, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ours && path.Base(dir) == m[1] {
				types = append(types, typeName{dir, m[2]})
			}
		}
	}
	return types
}

// A field is listed under the type or function that declares it, so moving one means editing its line.
func TestPromisedJSONFields(t *testing.T) {
	var offered []string
	for _, s := range sources(t) {
		owner := ""
		ast.Inspect(s.File, func(n ast.Node) bool {
			switch n := n.(type) {
			case *ast.FuncDecl:
				owner = n.Name.Name
			case *ast.TypeSpec:
				owner = n.Name.Name
			case *ast.Field:
				if n.Tag == nil {
					break
				} else if tag := reflect.StructTag(strings.Trim(n.Tag.Value, "`")).Get("json"); tag != "" && tag != "-" {
					offered = append(offered, fmt.Sprintf("%s: %s %s", s.dir, owner, tag))
				}
			}
			return true
		})
	}
	Hold(t, "testdata/json.txt", offered)
}
