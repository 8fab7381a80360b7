package e2e

import (
	"flag"
	"os"
	"testing"
)

func TestMain(m *testing.M) {
	// Most of these tests wait for a link or a timeout, so the number of cores
	// is too low a default. The command line still overrides this.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}
