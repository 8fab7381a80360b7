package promises

import (
	"path"
	"slices"
	"strings"
	"testing"
)

// A layer is some folders, with all that is under them.
type layer []string

func (l layer) has(dir string) bool {
	return slices.ContainsFunc(l, func(top string) bool { return dir == top || strings.HasPrefix(dir, top+"/") })
}

var (
	core      = layer{"internal/core", "internal/store", "internal/net", "internal/sys", "rpc"}
	indexes   = layer{"index"}
	searching = layer{"lookaside", "internal/lookaside", "internal/sources"}
	servers   = layer{"server"}
	caches    = layer{"venus"}
	mounts    = layer{"client", "internal/control"}
	features  = layer{"internal/feature"}
	programs  = layer{"cmd/cfs", "cmd/mkindex", "internal/cli"}
	// Test tools may import anything, and only tests and other tools may import them.
	tools = layer{"internal/testing", "venus/internal/testing", "cmd/cfsbench"}
)

// layers gives each layer all that it may import beside itself. A layer has all that those below it
// have, so the rule holds for indirect imports too.
var layers = []struct{ layer, below layer }{
	{core, nil},
	{indexes, core},
	{searching, slices.Concat(core, indexes)},
	{servers, core},
	{caches, slices.Concat(core, indexes, searching)},
	{mounts, slices.Concat(core, indexes, searching, caches)},
	{features, slices.Concat(core, indexes, searching, caches, mounts, servers)},
	{programs, slices.Concat(core, indexes, searching, caches, mounts, servers, features)},
}

// mayImport returns what a folder may import, which is nothing if it is in no layer.
func mayImport(dir string) layer {
	for _, l := range layers {
		if l.layer.has(dir) {
			return slices.Concat(l.layer, l.below)
		}
	}
	return nil
}

func TestImportsRunOneWay(t *testing.T) {
	knowsFUSE := layer{"client", "internal/feature/trace/recorder"}
	for _, s := range sources(t) {
		if tools.has(s.dir) {
			continue
		}
		allowed := mayImport(s.dir)
		if allowed == nil {
			t.Errorf("%s is in no layer", s.dir)
		}
		for _, spec := range s.Imports {
			name := strings.Trim(spec.Path.Value, `"`)
			dir, ours := strings.CutPrefix(name, module)
			switch {
			case ours && (!allowed.has(dir) || tools.has(dir)):
				t.Errorf("%s may not import %s", s.dir, dir)
			case strings.Contains(name, "go-fuse") && !knowsFUSE.has(s.dir):
				t.Errorf("%s knows of FUSE", s.dir)
			case strings.Contains(name, "gofakes3"):
				t.Errorf("%s would put the test server %s into the programs", s.dir, path.Base(name))
			}
		}
	}
}
