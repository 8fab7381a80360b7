package carry

import (
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

func FuzzPortableNamesAreLegalAndDistinct(f *testing.F) {
	for _, name := range []string{"a:b", "NUL .txt", "...", "\xff", strings.Repeat("é", 127) + ".", "x." + strings.Repeat("y", 253)} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		if volume.CheckName(name) != nil {
			return
		}
		first, second := variant(portableName(name), 1, ""), variant(portableName(name), 2, "")
		for _, got := range []string{first, second, variant(portableName(name), 1, ".part00001")} {
			if volume.CheckName(got) != nil || !utf8.ValidString(got) || portableName(got) != got {
				t.Errorf("%q became %q", name, got)
			}
		}
		if third := variant(portableName(name), 3, ""); fold(second) == fold(third) {
			t.Errorf("%q has no name after %q", name, second)
		}
	})
}
