package promises

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/caravanfs/caravanfs/"

// A source is one file of the product, for whichever system.
type source struct {
	*ast.File
	dir string
}

// sources leaves out tests and generated code.
func sources(t *testing.T) (all []source) {
	root := os.DirFS("../../..")
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && slices.Contains([]string{".git", "testdata", "bin", "dist"}, entry.Name()) {
			return fs.SkipDir
		} else if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") || strings.HasSuffix(name, ".pb.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path.Join("../../..", name), nil, parser.ImportsOnly)
		all = append(all, source{file, path.Dir(name)})
		return err
	})
	if err != nil || len(all) == 0 {
		t.Fatal("reading the sources: ", err)
	}
	return all
}
