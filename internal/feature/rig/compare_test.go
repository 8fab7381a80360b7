package rig_test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestCompareTreesNamesEachKindOfDifference(t *testing.T) {
	const setUp = `mkdir -p want/d; head -c 300000 /dev/zero >want/d/f; ln -s d want/link; cp -a want got; cd got; `
	for _, test := range []struct {
		change, says string
		ignore       []rig.Aspect
	}{
		{"", "", nil},
		{"rm d/f", `"d/f": missing`, nil},
		{"touch extra", `"extra": unexpected`, nil},
		{"rm link; mkdir link", "type is", nil},
		{"ln -sfn e link", `target is "e"`, nil},
		{"echo >>d/f", "size is 300001", nil},
		{"printf x | dd of=d/f bs=1 seek=299999 conv=notrunc", "differs at byte 299999", []rig.Aspect{rig.FileTimes}},
		{"chmod 751 d/f", "mode is", nil},
		{"chmod 751 d/f", "", []rig.Aspect{rig.Modes}},
		{"touch -d 2001-01-01 d/f", "time is", []rig.Aspect{rig.FolderTimes}},
		{"touch -d 2001-01-01 d", "time is", []rig.Aspect{rig.FileTimes}},
		{"touch -d 2001-01-01 d", "", []rig.Aspect{rig.FolderTimes}},
	} {
		cmd := exec.Command("sh", "-ec", setUp+test.change)
		cmd.Dir = t.TempDir()
		cfstest.Check(t, cmd.Run())
		err := rig.CompareTrees(cmd.Dir+"/want", cmd.Dir+"/got", test.ignore...)
		if (err == nil) != (test.says == "") || err != nil && !strings.Contains(err.Error(), test.says) {
			t.Errorf("after %q: got %v, want %q", test.change, err, test.says)
		}
	}
}
