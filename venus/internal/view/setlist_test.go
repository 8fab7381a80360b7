package view

import (
	"testing"
	"unicode/utf16"
)

func TestSetListIsReadAsPeopleSaveIt(t *testing.T) {
	const clean = "# ours\n/pictures/library\n*.scriv\nnotes [old]\n"
	wide := "\xff\xfe"
	for _, unit := range utf16.Encode([]rune(clean)) {
		wide += string([]byte{byte(unit), byte(unit >> 8)})
	}
	for _, text := range []string{
		clean, wide,
		"\ufeff# ours\r\n\r\n  ./pictures/library/ \r\n\"*.scriv\"\r\nnotes [old]",
		"pictures\\library\r*.scriv/\rnotes [old]\r",
	} {
		patterns, err := parseSetList([]byte(text))
		list := setList{patterns: patterns}
		for folder, want := range map[string]bool{
			"pictures/library": true, "book.scriv": true, "old/book.scriv": true, "notes [old]": true,
			"pictures": false, "library": false, "old/pictures/library": false, "# ours": false,
		} {
			if err != nil || list.names(folder) != want {
				t.Errorf("%q: want %v for %q; %v", text, want, folder, err)
			}
		}
	}
	if _, err := parseSetList([]byte("p\x00i\x00")); err == nil {
		t.Error("what is not text is taken")
	}
}

func FuzzSetList(f *testing.F) {
	f.Add([]byte("/a/[b\n\"\"\n//\n*.c"), "a/b")
	f.Fuzz(func(t *testing.T, text []byte, folder string) {
		patterns, err := parseSetList(text)
		if named := (&setList{patterns: patterns}).names(folder); named && err != nil {
			t.Errorf("a list that is refused names %q", folder)
		}
	})
}
