package report

import (
	"reflect"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/promises"
)

func TestPromisedJSONFields(t *testing.T) {
	promises.Hold(t, "testdata/json.txt", promises.JSONFields(reflect.TypeFor[Report]()))
}
