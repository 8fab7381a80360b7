package trees

import (
	"strings"
	"testing"
)

func TestPreferredVersionsAreChosenOrElseTheNewest(t *testing.T) {
	for offered, want := range map[string]string{
		"6.1.200 6.1.187 6.1.195": "6.1.195 6.1.187",
		"6.1.99 6.1.195 6.1.200":  "6.1.200 6.1.195",
		"6.1.195":                 " ",
	} {
		if current, stale, _ := choose(strings.Fields(offered)); current+" "+stale != want {
			t.Errorf("of %s chose %s and %s", offered, current, stale)
		}
	}
}
