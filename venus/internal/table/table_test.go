package table

import (
	"go/ast"
	"go/parser"
	"go/token"
	"testing"
)

// Two tables with one byte would read each other's records. Go cannot list constants, so this reads the source.
func TestEveryTableHasAByteOfItsOwn(t *testing.T) {
	file, err := parser.ParseFile(token.NewFileSet(), "table.go", nil, 0)
	if err != nil {
		t.Fatal(err)
	}
	owners := map[string]string{}
	for node := range ast.Preorder(file) {
		spec, ok := node.(*ast.ValueSpec)
		if !ok {
			continue
		}
		name, letter := spec.Names[0].Name, spec.Values[0].(*ast.BasicLit).Value
		if owners[letter] != "" {
			t.Errorf("%s and %s both have %s", owners[letter], name, letter)
		}
		owners[letter] = name
	}
	if owners["'p'"] != "Pending" {
		t.Errorf("the tables are %v", owners)
	}
}
