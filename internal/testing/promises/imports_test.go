package promises

import (
	"slices"
	"strings"
	"testing"
)

// mayImport gives, for each part, the others that it may reach, directly or not.
var mayImport = map[string][]string{
	"client":    {"venus", "lookaside", "index", "rpc", "internal"},
	"venus":     {"lookaside", "index", "rpc", "internal"},
	"lookaside": {"index", "rpc", "internal"},
	"index":     {"internal"},
	"server":    {"rpc", "internal"},
	"rpc":       {"internal"},
}

func partOf(dir string) string { return strings.Split(dir, "/")[0] }

func TestImportsRunOneWay(t *testing.T) {
	imports := map[string][]string{}
	for _, s := range sources(t) {
		for _, spec := range s.Imports {
			name := strings.Trim(spec.Path.Value, `"`)
			if dir, ours := strings.CutPrefix(name, module); ours {
				imports[s.dir] = append(imports[s.dir], dir)
			} else if strings.Contains(name, "go-fuse") && !slices.Contains([]string{"client", "cmd", "testbed"}, partOf(s.dir)) && s.dir != "internal/feature/trace/recorder" {
				t.Errorf("%s knows of FUSE", s.dir)
			}
		}
	}
	for dir := range imports {
		part := partOf(dir)
		if slices.Contains([]string{"cmd", "testbed", "internal"}, part) {
			continue
		}
		seen := map[string]bool{}
		var follow func(way []string)
		follow = func(way []string) {
			for _, next := range imports[way[len(way)-1]] {
				if seen[next] {
					continue
				} else if seen[next] = true; partOf(next) == part || slices.Contains(mayImport[part], partOf(next)) {
					follow(append(way, next))
				} else {
					t.Errorf("%s may not reach %s: %s", part, next, strings.Join(way, " → "))
				}
			}
		}
		follow([]string{dir})
	}
}
