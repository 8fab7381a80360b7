package homedir

import "testing"

// A cache under another name would not be found, and nor would the pending work in it.
func TestCachesKeepTheNamesOfTheFirstRelease(t *testing.T) {
	server := []byte{1, 2, 3, 4, 5, 6, 7, 0xff, 9}
	for want, got := range map[string]string{
		"main-01020304050607ff":            CacheOfVolume(server, "main", ""),
		"a%2Fb-01020304050607ff@last+week": CacheOfVolume(server, "a/b", "last week"),
		"va-00ff-ana%27s":                  CacheOfVA("00ff", "ana's"),
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
