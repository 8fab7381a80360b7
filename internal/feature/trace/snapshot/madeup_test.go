package snapshot

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

func TestOnlyAnEmptyOrUntouchedPreparedFolderIsMadeUp(t *testing.T) {
	expected := &Snapshot{Items: []Item{
		{Path: "dir", Type: trace.Folder}, {Path: "dir/file", Type: trace.File, Size: 10},
		{Path: "link", Type: trace.Symbolic, Target: "nowhere"}, {Path: "pipe", Type: trace.Special},
	}}
	prepare := func(folder string) error {
		_, err := expected.Build(t.Context(), folder, 1, func(Built) {})
		return err
	}
	write := func(name string) func(string) error {
		return func(folder string) error {
			return os.WriteFile(filepath.Join(folder, name), []byte("my thesis!"), 0o644)
		}
	}
	for name, c := range map[string]struct {
		steps []func(folder string) error
		real  string
	}{
		"empty":                    {},
		"prepared":                 {steps: []func(string) error{prepare}},
		"real":                     {[]func(string) error{write(".notes")}, ".notes"},
		"prepared over real files": {[]func(string) error{write("link"), prepare}, "link"},
		"added to":                 {[]func(string) error{prepare, write("dir/notes")}, "dir/notes"},
		"edited":                   {[]func(string) error{prepare, write("dir/file")}, "dir/file"},
	} {
		folder, link := t.TempDir(), filepath.Join(t.TempDir(), "link")
		for _, step := range append(c.steps, func(string) error { return os.Symlink(folder, link) }) {
			if err := step(folder); err != nil {
				t.Fatal(err)
			}
		}
		for _, at := range []string{folder, link} {
			err := CheckMadeUp(t.Context(), at)
			named := err != nil && strings.Contains(err.Error(), at+"/"+c.real)
			if c.real == "" && err != nil || c.real != "" && !named {
				t.Errorf("%s, at %s: %v", name, at, err)
			}
		}
	}
}
