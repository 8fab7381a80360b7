package promises

import (
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
	"reflect"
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
	var offered []string
	for _, s := range sources(t) {
		for _, decl := range s.Decls {
			for _, name := range exported(decl) {
				if s.public() {
					offered = append(offered, s.dir+": "+name)
				}
			}
		}
	}
	Hold(t, "testdata/go.txt", offered)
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
