package promises

import (
	"reflect"
	"slices"
	"testing"
	"time"
)

func TestJSONFieldsAreThoseThatAreEncoded(t *testing.T) {
	type inner struct {
		Size int64 `json:"size"`
	}
	type outer struct {
		inner
		Hosts  []*inner         `json:"hosts"`
		ByName map[string]inner `json:"by_name"`
		When   time.Time        `json:"when,omitzero"`
		Bare   bool
		Hidden int `json:"-"`
	}
	want := []string{
		"[].size number", "[].hosts[].size number", "[].by_name.*.size number", "[].when? string", "[].Bare boolean",
	}
	if got := JSONFields(reflect.TypeFor[[]outer]()); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
