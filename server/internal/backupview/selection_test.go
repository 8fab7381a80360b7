package backupview

import (
	"strings"
	"testing"
)

func FuzzPlaceStaysInAKnownVolume(f *testing.F) {
	for _, seed := range []string{"photos@old/a/b", "/a//../b/", ".snapshots/@7/a", "..", "photos"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		p := parsePlace(text, "main", func(name string) bool { return name == "photos" })
		if p.volume != "main" && p.volume != "photos" {
			t.Errorf("%q is in the volume %q", text, p.volume)
		}
		for _, name := range p.names {
			if name == "" || name == "." || name == ".." || strings.Contains(name, "/") {
				t.Errorf("%q has the name %q", text, name)
			}
		}
	})
}
