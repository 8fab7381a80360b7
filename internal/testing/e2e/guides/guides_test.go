package guides

import (
	"flag"
	"os"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const top = "../../../.."

func TestMain(m *testing.M) {
	// Walks mostly wait, so the number of cores is too low a default.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func TestEveryCommandIsRunOrLeftForAReason(t *testing.T) {
	pages, err := Read(top)
	cfstest.Check(t, err)
	for _, page := range pages {
		if _, err := readWalk(page); err != nil {
			t.Error(err)
		}
	}
}

func TestPagesWorkAsWritten(t *testing.T) {
	pages, err := Read(top)
	cfstest.Check(t, err)
	programs := buildPrograms(t)
	follow := func(name string, page Page, steps []step, uid int) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := reader{site: newSite(t, programs), page: page, uid: uid}
			for _, s := range steps {
				r.take(s)
			}
		})
	}
	for _, page := range pages {
		// The test above reports a walk that does not fit its page.
		if steps, err := readWalk(page); err == nil && len(steps) > 0 {
			follow(strings.TrimPrefix(page.Name, "docs/"), page, steps, nobody)
			if page.Name == "README.md" {
				follow("README.md as root", page, steps, 0)
			}
		}
	}
}
