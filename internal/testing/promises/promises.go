// Package promises lets tests hold the project to what programs may rely on.
// Its own tests cover Go names, RPCs and the direction of imports. Those of cmd/cfs cover commands and their JSON.
package promises

import (
	"os"
	"slices"
	"strings"
	"testing"
)

// Hold fails if a line of the file is not among those offered now, or the other
// way round. With CARAVANFS_PROMISE set it adds the new lines, and never takes one out.
func Hold(t *testing.T, file string, offered []string) {
	t.Helper()
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	for _, line := range without(promised, offered) {
		t.Errorf("%s promises what is gone or has changed: %s", file, line)
	}
	added := without(offered, promised)
	if os.Getenv("CARAVANFS_PROMISE") != "" {
		all := slices.Compact(slices.Sorted(slices.Values(append(promised, added...))))
		if err := os.WriteFile(file, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
		return
	}
	for _, line := range added {
		t.Errorf("this is new; run make promise if it is to stay for ever: %s", line)
	}
}

func without(lines, others []string) []string {
	others = slices.Sorted(slices.Values(others))
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool {
		_, found := slices.BinarySearch(others, line)
		return found
	})
}
