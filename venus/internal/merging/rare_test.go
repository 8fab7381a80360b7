package merging

import (
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/judge"
)

func by(h int, verb judge.Verb, at, to string) judge.Event {
	return judge.Event{Happening: judge.Calls, Host: h, Calls: []judge.Call{{Verb: verb, Path: at, To: to}}}
}

func writes(h int, c judge.Call) judge.Event {
	return judge.Event{Happening: judge.Calls, Host: h, Calls: []judge.Call{c}}
}

func repairs(h int, at, keep string) judge.Event {
	return judge.Event{Happening: judge.Repair, Host: h, Path: at, Keep: keep}
}

func happens(h int, what judge.Happening) judge.Event {
	return judge.Event{Happening: what, Host: h, Number: 1}
}

var gather = judge.Event{Happening: judge.Gather}

// rareHistories are too long for the test of pairs, and too rare for the few random ones of a quick run.
// Each starts on the furnished tree.
var rareHistories = map[string]judge.Script{
	"a kept side does not move into a deleted folder": {
		by(1, judge.Unlink, "d/f", ""),
		by(0, judge.Rename, "g", "d/f"),
		gather,
		writes(2, judge.Call{Verb: judge.Append, Path: "d/f", Data: "C"}),
		repairs(2, "e/g", "both"),
		repairs(1, "e/g", "other"),
		writes(0, judge.Call{Verb: judge.Write, Path: "d/f", Data: "A"}),
		by(1, judge.Rmdir, "e", ""),
	},
	"a side kept before the home ordered it undoes a deletion": {
		writes(2, judge.Call{Verb: judge.Write, Path: "f", Data: "C"}),
		happens(2, judge.Record),
		writes(1, judge.Call{Verb: judge.Write, Path: "f", Data: "B"}),
		by(0, judge.Unlink, "f", ""),
		happens(1, judge.Plug),
		repairs(1, "f.conflict-c-*", "mine"),
		writes(1, judge.Call{Verb: judge.Write, Path: "f", Data: "B again"}),
	},
	"a side kept after the home ordered it undoes a deletion": {
		writes(2, judge.Call{Verb: judge.Write, Path: "f", Data: "C"}),
		writes(1, judge.Call{Verb: judge.Write, Path: "f", Data: "B"}),
		by(0, judge.Unlink, "f", ""),
		happens(2, judge.Sync),
		happens(1, judge.Sync),
		repairs(1, "f", "mine"),
		writes(1, judge.Call{Verb: judge.Write, Path: "f", Data: "B again"}),
	},
	"a link explains one of two moves": {
		by(0, judge.Rename, "f", "e/f"),
		by(1, judge.Rename, "f", "h"),
		by(2, judge.Link, "f", "e/f"),
	},
	"part of a device's work meets an open file": {
		by(1, judge.Unlink, "f", ""),
		writes(2, judge.Call{Verb: judge.Write, Path: "new", Data: "C"}),
		by(2, judge.Touch, "f", ""),
		happens(1, judge.Sync),
		happens(1, judge.Crash),
		writes(1, judge.Call{Verb: judge.Write, Path: "new", Data: "B", Open: true}),
		happens(2, judge.Record),
		happens(1, judge.Plug),
	},
	"a repair meets a later save": {
		writes(2, judge.Call{Verb: judge.Write, Path: "f", Data: "C"}),
		writes(1, judge.Call{Verb: judge.Write, Path: "f", Data: "B"}),
		gather,
		writes(2, judge.Call{Verb: judge.Write, Path: "f", Data: "merged"}),
		repairs(2, "f", "other"),
	},
	"an old device brings work that has been replaced": {
		writes(1, judge.Call{Verb: judge.Write, Path: "f", Data: "B"}),
		happens(1, judge.Record),
		gather,
		writes(2, judge.Call{Verb: judge.Write, Path: "f", Data: "C"}),
		happens(2, judge.Plug),
	},
	"a file that two hosts moved is split, saved over and written to": {
		by(0, judge.Rename, "f", "d/f2"),
		by(2, judge.Rename, "f", "e/f"),
		gather,
		repairs(2, "d/f2", "other"),
		repairs(1, "d/f2", "both"),
		writes(1, judge.Call{Verb: judge.Write, Path: "e/f.tmp", Data: "B"}),
		by(1, judge.Rename, "e/f.tmp", "e/f"),
		writes(0, judge.Call{Verb: judge.Append, Path: "d/f2", Data: "A"}),
	},
	"a saved file is deleted after a device brought its rival": {
		writes(2, judge.Call{Verb: judge.Write, Path: "new", Data: "C"}),
		happens(2, judge.Record),
		writes(1, judge.Call{Verb: judge.Write, Path: "new.tmp", Data: "B"}),
		by(1, judge.Rename, "new.tmp", "new"),
		happens(1, judge.Plug),
		by(1, judge.Unlink, "new", ""),
		happens(1, judge.Crash),
	},
	"a new file is deleted after a device brought a link of its name": {
		by(1, judge.Link, "g", "d/h"),
		happens(1, judge.Record),
		writes(0, judge.Call{Verb: judge.Write, Path: "d/h", Data: "A"}),
		happens(0, judge.Plug),
		by(0, judge.Unlink, "d/h", ""),
		happens(0, judge.Crash),
	},
	"a file is moved aside, moved back and deleted while another host saves it": {
		by(2, judge.Rename, "f", "f~"),
		writes(1, judge.Call{Verb: judge.Write, Path: "f.tmp", Data: "B"}),
		by(1, judge.Rename, "f.tmp", "f"),
		by(2, judge.Rename, "f~", "f"),
		by(2, judge.Unlink, "f", ""),
	},
	"a side is kept after its mode was changed": {
		by(1, judge.Rename, "d/f", "d/f~"),
		writes(1, judge.Call{Verb: judge.Write, Path: "d/f", Data: "B"}),
		by(2, judge.Rename, "d/f", "e/g"),
		writes(1, judge.Call{Verb: judge.Write, Path: "g", Data: "B again"}),
		happens(2, judge.Record),
		writes(1, judge.Call{Verb: judge.Chmod, Path: "g", Mode: 0o664}),
		happens(1, judge.Plug),
		repairs(1, "g", "other"),
	},
	"a second deletion of a file that a link has kept arrives in the middle of a save": {
		by(0, judge.Unlink, "d/f", ""),
		by(1, judge.Unlink, "d/f", ""),
		by(2, judge.Link, "d/f", "h"),
		by(0, judge.Link, "f", "d/f"),
		happens(0, judge.SendSome),
		happens(2, judge.Send),
		happens(1, judge.Send),
	},
	"two hosts delete their backup copies, and one makes another": {
		{Happening: judge.Calls, Host: 0, Calls: judge.SaveWithBackup("f", "A", false)},
		{Happening: judge.Calls, Host: 1, Calls: judge.SaveWithBackup("f", "the same", false)},
		{Happening: judge.Calls, Host: 0, Calls: judge.SaveWithBackup("f", "the same", true)},
	},
}

func TestRareHistories(t *testing.T) {
	furnish := judge.Script{{Happening: judge.Calls, Calls: judge.Furnish}, gather}
	arrivals := func(order ...int) (meeting judge.Script) {
		for _, h := range order {
			meeting = append(meeting, happens(h, judge.Sync))
		}
		return append(meeting, gather)
	}
	for name, script := range rareHistories {
		t.Run(name, func(t *testing.T) {
			for _, order := range [][]int{{0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
				meetings := [2]judge.Script{arrivals(0, 1, 2), arrivals(order...)}
				if err := threeHosts.Judge(slices.Concat(furnish, script), meetings); err != nil {
					t.Fatalf("%v\n%v", script, err)
				}
			}
		})
	}
}
