package vm

import (
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/vm/qemu"
)

var (
	someSettings = Settings{MemoryMiB: 256, CPUs: 2, Append: "console=ttyS0,115200 name=José"}
	settingsText = string(encode(settingsDocument{header{settingsFormat, formatVersion}, someSettings}))
)

func TestSettingsAreReadAsEditorsSaveThem(t *testing.T) {
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(settingsText)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, text := range []string{settingsText, "\ufeff" + settingsText, strings.ReplaceAll(settingsText, "\n", " \r\n"), string(wide)} {
		if got, err := parseSettings([]byte(text)); err != nil || got != someSettings {
			t.Errorf("%q: got %+v (%v)", text, got, err)
		}
	}
}

func TestBadSettingsAreRefusedByCause(t *testing.T) {
	for _, c := range []struct{ old, new, said string }{
		{"256,", "256", "line 5 is not JSON"},
		{"256", "8", "from 16 MiB"},
		{"256", "99999999999", `"memory_mib" cannot be`},
		{`"cpus": 2`, `"cpus": 0`, "1 to 64 processors"},
		{"é", "\xe9", "UTF-8"},
		{"é", `\n`, "one line"},
		{settingsFormat, "other", `lacks "format"`},
	} {
		if _, err := parseSettings([]byte(strings.Replace(settingsText, c.old, c.new, 1))); err == nil || !strings.Contains(err.Error(), c.said) {
			t.Errorf("%q: got %v, want %q", c.new, err, c.said)
		}
	}
}

func FuzzSettings(f *testing.F) {
	f.Add([]byte(settingsText))
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := parseSettings(data); err == nil {
			if again, err := parseSettings(encode(settingsDocument{header{settingsFormat, formatVersion}, s})); again != s {
				t.Errorf("%+v came back as %+v (%v)", s, again, err)
			}
		}
	})
}

func FuzzManifest(f *testing.F) {
	f.Add(encode(manifest{header: header{manifestFormat, formatVersion}, Guest: &guest{Hardware: someSettings.hardware()}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := parseManifest(data); err == nil && m.Guest != nil && (strings.ContainsAny(m.Guest.Board, ",= /\n") || m.Guest.Memory > qemu.MostMemory) {
			t.Errorf("%+v would reach QEMU", m.Guest)
		}
	})
}

func FuzzOrder(f *testing.F) {
	f.Add([]byte("memory 12\ndisk 0\n../disk 1\ndisk -1\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, e := range parseOrder(data) {
			if strings.Contains(e.Path, "/") || e.Offset < 0 || e.Offset+e.Length > content.MaxSize {
				t.Errorf("%+v", e)
			}
		}
	})
}

func FuzzNames(f *testing.F) {
	for _, seed := range []string{"12-00ff00", "3-abcdef-aside", "1 0123456789abcdef 1700000000 a host"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if c := parseCheckout(text, "me"); c != nil && (c.Here || strings.ContainsAny(c.hostID, "./")) {
			t.Errorf("%+v", c)
		}
		if n, ok := parseVersion(text); ok {
			all := versions{n}
			if found, err := all.find(all.label(text)); found != n || strings.ContainsAny(text, "./") {
				t.Errorf("%q leads to %+v (%v)", text, found, err)
			}
		}
	})
}
