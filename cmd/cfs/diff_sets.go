//go:build linux

package main

import (
	"cmp"
	"fmt"
	"path"

	"github.com/caravanfs/caravanfs/internal/core/api"
)

var setNames = map[api.SetKind]string{
	api.GitSet: "a git repository", api.MercurialSet: "a Mercurial repository",
	api.SQLiteSet: "an SQLite database", api.FolderSet: "a folder that is kept whole",
}

// adviseOnSet says how to join the sides of a set with the program that knows them.
func (t *mountTarget) adviseOnSet(c api.Conflict) string {
	whole := func(within string) string { return quoted(path.Join(t.mount.MountPoint(), within)) }
	current, other := whole(c.Path), whole(c.Copy)
	repair := "cfs repair " + current + " --keep "
	switch {
	case c.Copy == "":
		return "one host has deleted it; to keep it, run " + repair + "current"
	case c.Vacant:
		return "the current side is gone; to give the other its name, run " + repair + "other"
	case c.Set == api.GitSet:
		return "to join a branch, run " + repair + "current, and then git merge the ref that it names; " +
			"where the working files have both sides already, use -s ours --no-commit, and commit them"
	case c.Set == api.MercurialSet:
		return fmt.Sprintf("to join them, run %sboth, move %s into a new folder as .hg, and hg pull from that", repair, other)
	case c.Set == api.SQLiteSet:
		return fmt.Sprintf("to join them, open %s with sqlite3, ATTACH %s and copy the rows that you want, and then run %scurrent",
			current, other, repair)
	}
	return fmt.Sprintf("to join them, see diff -r %s %s, edit the first, and then run %scurrent", current, other, repair)
}

func (t *mountTarget) describeSets(c comparison) {
	t.printf("%s is %s, and its sides are settled as a whole.\n", t.path(c.Path), setNames[c.Set])
	if c.NoBase != "" {
		t.printf("They cannot be compared: %s.\n", c.NoBase)
	}
	for _, d := range c.Differences {
		t.printf("%s\n  current: %s\n  other:   %s\n", d.Name, cmp.Or(d.Current, "none"), cmp.Or(d.Other, "none"))
	}
	t.printf("Next: %s\n", c.Advice)
}
