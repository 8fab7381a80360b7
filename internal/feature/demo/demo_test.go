package demo_test

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/demo"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestDemoShowsWhatDevicesSaveAndLeavesNoTrace(t *testing.T) {
	c := cfstest.New(t)
	folder, scratch, host := c.NewDir("folder"), c.NewDir("t"), c.NewHost()
	const files, size = 60, 20_000
	for i := range files {
		data := make([]byte, size)
		_, _ = rand.Read(data)
		cfstest.Check(t, os.WriteFile(filepath.Join(folder, fmt.Sprint("file ", i)), data, 0o644))
	}
	cfstest.Check(t, os.WriteFile(folder+"/huge", nil, 0o644))
	cfstest.Check(t, os.Truncate(folder+"/huge", 20<<20))
	_, err := host.Output(host.Command("cp", "-a", folder, "before"))
	cfstest.Check(t, err)

	host.Env = append(host.Env, "TMPDIR="+scratch)
	out, err := host.Cfs("demo", "--json", folder)
	cfstest.Check(t, err)
	var report struct {
		demo.Sample
		Readings []demo.Reading
	}
	cfstest.Check(t, json.Unmarshal([]byte(out), &report))
	if report.Files != files || !report.Partial || len(report.Readings) != 4 {
		t.Fatalf("reported %s", out)
	}
	none, stale, current := report.Readings[0], report.Readings[1], report.Readings[2]
	if none.LinkBytes < files*size || stale.LinkBytes > none.LinkBytes/2 || current.LinkBytes >= stale.LinkBytes ||
		none.DeviceBytes != 0 || current.DeviceBytes < files*size {
		t.Errorf("reported %s", out)
	}
	cfstest.SameTrees(t, host.Home+"/before", folder)
	if left, err := os.ReadDir(scratch); err != nil || len(left) > 0 {
		t.Errorf("left %v behind (%v)", left, err)
	}
}

func TestDemoRefusesWhatItCannotShowInOneLine(t *testing.T) {
	c := cfstest.New(t)
	for folder, says := range map[string]string{
		c.NewDir("empty"):   "no readable file",
		c.Dir() + "/absent": "no such file",
		cfstest.Binary(t):   "not a directory",
		"/":                 "does not write into it",
	} {
		_, err := c.NewHost().Cfs("demo", folder)
		if failure := cfstest.Failure(t, err); failure.Status != 1 || !strings.Contains(failure.Stderr, says) || strings.Count(failure.Stderr, "\n") != 1 {
			t.Errorf("%s: %v", folder, failure)
		}
	}
}
