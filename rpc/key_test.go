package rpc

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func fixedKey() *Key {
	return &Key{User: "Ana María", Server: bytes.Repeat([]byte{0xab}, ed25519.PublicKeySize), secret: ed25519.NewKeyFromSeed(bytes.Repeat([]byte{0xcd}, ed25519.SeedSize))}
}

func TestKeyFileSurvivesEditorsAndMailers(t *testing.T) {
	text := string(fixedKey().Marshal())
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	for name, variant := range map[string]string{
		"unchanged": text, "UTF-16": wide, "marked": "\ufeff" + text, "no last newline": strings.TrimSpace(text),
		"CRLF": strings.ReplaceAll(text, "\n", "\r\n"), "spaced out": "\n" + strings.ReplaceAll(text, "\n", " \n\n\t"),
		"capital digits": strings.ReplaceAll(text, "cd", "CD"), "signed": text + "--\nSent from my phone\n",
	} {
		if key, err := ParseKey([]byte(variant)); err != nil || string(key.Marshal()) != text {
			t.Errorf("%s: got %v, %v", name, key, err)
		}
	}
}

func TestBadKeyFileIsRefusedWithItsCauseAndWithoutItsSecret(t *testing.T) {
	text := string(fixedKey().Marshal())
	for variant, want := range map[string]string{
		"":                 "not a CaravanFS key",
		"ssh-ed25519 AAAA": "not a CaravanFS key",
		strings.Replace(text, "key 1", "key 2", 1):  "newer version",
		strings.ReplaceAll(text, "\n", " "):         "damaged",
		text[:len(text)-3]:                          "cut short",
		strings.Replace(text, "abab", "abOb", 1):    "damaged",
		text + strings.ReplaceAll(text, "cd", "ef"): "more than one key",
	} {
		if _, err := ParseKey([]byte(variant)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "cdcd") {
			t.Errorf("%q: got error %v, want %q", variant, err, want)
		}
	}
}

func TestSavedKeyIsPrivateAndNeverPrinted(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ana.key")
	if err := fixedKey().Save(path); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("the file is %v, %v", info, err)
	}
	key, err := LoadKey(path)
	if err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprintf("%v|%+v|%v", key, *key, slog.AnyValue(key).Resolve()); got != "key of Ana María|key of Ana María|key of Ana María" {
		t.Fatalf("it prints as %q", got)
	}
}

func FuzzAcceptedKeyIsWholeAndCanBeSavedAgain(f *testing.F) {
	f.Add(fixedKey().Marshal())
	f.Fuzz(func(t *testing.T, text []byte) {
		key, err := ParseKey(text)
		if err != nil {
			return
		}
		again, err := ParseKey(key.Marshal())
		if err != nil || len(key.Server) != ed25519.PublicKeySize || !again.Server.Equal(key.Server) || !again.Public().Equal(key.Public()) {
			t.Fatalf("%q came back as %v, %v", text, again, err)
		}
	})
}
