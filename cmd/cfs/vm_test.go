//go:build linux

package main

import "testing"

func TestMemoryIsReadInBinaryUnits(t *testing.T) {
	for text, want := range map[string]memoryFlag{
		"256M": 256, "256 mb": 256, "256MiB": 256, " 1.5g ": 1536, "2 GB": 2048, "20000000": 20,
		"256": 0, "1,5G": 0, "2T": 0, "-1G": 0, "": 0,
	} {
		var got memoryFlag
		if err := got.Set(text); got != want || (err == nil) != (want > 0) {
			t.Errorf("%q: got %d MiB (%v), want %d", text, got, err, want)
		}
	}
}
