package rpc

import (
	"net"
	"testing"
)

// An empty result stands for a refusal.
var addressSpellings = map[string]string{
	"office": "office:7420", "office:80": "office:80", "office:0080": "office:80", "127.0.0.1": "127.0.0.1:7420",
	"::1": "[::1]:7420", "[::1]": "[::1]:7420", "[::1]:80": "[::1]:80", "[fe80::1%eth0]": "[fe80::1%eth0]:7420",
	"": "", ":80": "", "office:": "", "office:0": "", "office:65536": "", "office:http": "", "office:-1": "",
	"a:b:c": "", "ana@office": "", "my office": "", "office\n": "", "https://office": "", "[::1": "", "of]fice": "",
}

func TestAddressIsCompletedOrRefused(t *testing.T) {
	for address, want := range addressSpellings {
		if got, err := ParseAddress(address); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gave %q, %v; want %q", address, got, err, want)
		}
	}
}

func FuzzAcceptedAddressHasOneSpelling(f *testing.F) {
	for address := range addressSpellings {
		f.Add(address)
	}
	f.Fuzz(func(t *testing.T, address string) {
		full, err := ParseAddress(address)
		if err != nil {
			return
		}
		again, _ := ParseAddress(full)
		if _, _, err := net.SplitHostPort(full); err != nil || again != full {
			t.Fatalf("%q gave %q, and that %q: %v", address, full, again, err)
		}
	})
}

func TestListOfAddressesIsCheckedAndCompleted(t *testing.T) {
	for list, want := range map[string]string{
		"a": "a:7420", "a:1, b ,[::1]:3,a:1": "a:1,b:7420,[::1]:3", "a,": "", ",": "", "a,b:0": "", "a;b c": "",
	} {
		if got, err := ParseAddresses(list); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q, %v", list, got, err)
		}
	}
}

func FuzzParseAddresses(f *testing.F) {
	f.Add("a:1,[::1]")
	f.Fuzz(func(t *testing.T, list string) {
		if full, err := ParseAddresses(list); err == nil {
			if again, err := ParseAddresses(full); again != full {
				t.Fatalf("%q became %q, and that %q (%v)", list, full, again, err)
			}
		}
	})
}
