package sitefile

import (
	"bytes"
	"strings"
	"testing"
)

func sample(t testing.TB) *File {
	files, err := Generate(1, []Member{{Name: "oslo", Address: "oslo.example"}, {Name: "münchen", Address: "[::1]:9"}, {Name: "lima", Address: "10.0.0.1:7000"}})
	if err != nil {
		t.Fatal(err)
	}
	return files[1]
}

func TestOnlyAddressesMayBeEdited(t *testing.T) {
	f := sample(t)
	text := string(f.Marshal())
	for edit, want := range map[[2]string]string{
		{"\n", " \r\n\r\n"}:               "",
		{"10.0.0.1:7000", "lima.example"}: "",
		{"10.0.0.1:7000", "lima:0"}:       "not an address",
		{"checksums: 1", "checksums: 2"}:  "damaged",
		{"site: münchen", "site: oslo"}:   "damaged",
		{"member 3", "member 4"}:          "damaged",
		{"lima", "rome"}:                  "damaged",
		{"geoplex 1", "geoplex 2"}:        "newer version",
		{"geoplex 1", "key 1"}:            "not a site's file",
	} {
		got, err := Parse([]byte(strings.ReplaceAll(text, edit[0], edit[1])))
		if want == "" && (err != nil || got.BlockKey() != f.BlockKey() || got.Check() != f.Check()) || want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("after %q: got %v, want %q", edit, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample(f).Marshal())
	f.Fuzz(func(t *testing.T, text []byte) {
		if file, err := Parse(text); err == nil {
			if again, err := Parse(file.Marshal()); err != nil || !bytes.Equal(again.Marshal(), file.Marshal()) {
				t.Errorf("%q does not survive being written: %v", text, err)
			}
		}
	})
}
