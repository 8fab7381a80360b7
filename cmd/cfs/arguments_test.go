package main

import "testing"

func TestSizesAreReadAsPeopleTypeThem(t *testing.T) {
	// Zero stands for a refusal.
	for text, want := range map[string]sizeFlag{
		"10G": 10e9, "10GB": 10e9, " 10 GiB ": 10 << 30, "1.5g": 1.5e9, "4096": 4096,
		"": 0, "0": 0, "-1G": 0, "1,5G": 0, "G": 0, "10 bananas": 0, "9EiB": 0,
	} {
		var got sizeFlag
		if err := got.Set(text); got != want || (err == nil) != (want != 0) {
			t.Errorf("%q gave %d, %v; want %d", text, got, err, want)
		}
	}
}
