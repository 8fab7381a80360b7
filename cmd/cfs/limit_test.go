//go:build linux

package main

import "testing"

func FuzzRate(f *testing.F) {
	const refused = -1
	for text, want := range map[string]rateFlag{
		"1MB/s": 1e6, "500k": 5e5, "1MiB/s": 1 << 20, "4Mbit/s": 5e5, "4Mb/s": 5e5, "4Mbps": 5e5, "2MBps": 2e6, "off": 0,
		"": refused, "1b": refused, "1kB/s": refused, "-1M": refused, "1,5M": refused, "1MB/h": refused, "99EB": refused,
	} {
		var got rateFlag
		if got.Set(text) != nil {
			got = refused
		}
		if got != want {
			f.Errorf("%q is %d, want %d", text, got, want)
		}
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var rate rateFlag
		if rate.Set(text) == nil && rate < 2000 && text != "off" && text != "0" {
			t.Errorf("%q is taken for %d", text, rate)
		}
	})
}
