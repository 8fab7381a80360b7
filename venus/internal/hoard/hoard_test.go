package hoard

import (
	"context"
	"reflect"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
)

var must = hosttest.Must

func newHoard(t *testing.T, home *hosttest.Home, rules ...api.HoardRule) (*Hoard, *hosttest.Host) {
	h := hosttest.New(t, home).Connect()
	hoard := &Hoard{
		Store: h.Store, View: h.View, Cache: h.Cache, Names: h.Lister, Link: h.Link, Fetcher: h.Fetcher,
		Everything: func() bool { return false },
		Describe: func(_ context.Context, nodes []*volume.Node) (files []*fetch.File) {
			for _, n := range nodes {
				files = append(files, &fetch.File{Content: n.Content})
			}
			return files
		},
	}
	must(t, hoard.ChangeHoard(nil, rules))
	return hoard, h
}

func TestWalkFetchesWhatTheRulesCoverAndVerifyingFetchesNothing(t *testing.T) {
	home := hosttest.NewHome("main")
	near, deep, named := home.Create(t, "docs/a", "near"), home.Create(t, "docs/old/b", "deep"), home.Create(t, "src/c", "named")
	hoard, h := newHoard(t, home,
		api.HoardRule{Path: "docs", Scope: api.Children, Priority: 3},
		api.HoardRule{Path: "src", Scope: api.Descendants, Priority: 2, NamesOnly: true},
		api.HoardRule{Path: "gone", Scope: api.Itself, Priority: 1},
	)
	report, err := hoard.VerifyHoard(t.Context())
	if err != nil || report.Missing == 0 || home.Calls("Fetch") > 0 {
		t.Fatalf("verifying gives %+v, %v", report, err)
	}

	report, err = hoard.Walk(t.Context(), true)
	if want := (api.HoardReport{Files: 2, Bytes: 4, Absent: []string{"gone"}}); err != nil || !reflect.DeepEqual(report, want) {
		t.Fatalf("the walk gives %+v, %v", report, err)
	}
	h.Link.Force(true)
	if !h.Cache.Has(near) || h.Cache.Has(deep) || h.Cache.Has(named) || h.Node("src/c").Content != named {
		t.Error("the cache does not have just what the rules cover")
	}
}

func TestRuleFollowsAFolderThatAnotherHostMoves(t *testing.T) {
	home := hosttest.NewHome("main")
	home.Create(t, "draft/a", "text")
	rule := api.HoardRule{Path: "draft", Scope: api.Descendants, Priority: api.DefaultPriority}
	hoard, h := newHoard(t, home, rule)
	_, err := hoard.Walk(t.Context(), true)
	must(t, err)

	folder := home.Node("draft")
	home.Do(t, volume.Op{Kind: volume.OpRename, From: folder.Links[0], To: volume.Link{Dir: volume.Root, Name: "final"}}.On(folder))
	h.CatchUp()
	rule.Path = "final"
	if rules, err := hoard.HoardRules(); err != nil || !reflect.DeepEqual(rules, []api.HoardRule{rule}) {
		t.Errorf("the rules are %+v, %v", rules, err)
	}
}

func TestChangeWithOneBadRuleChangesNothing(t *testing.T) {
	kept := api.HoardRule{Path: "kept", Scope: api.Itself, Priority: api.MinPriority}
	hoard, _ := newHoard(t, hosttest.NewHome("main"), kept)
	err := hoard.ChangeHoard([]string{"kept"}, []api.HoardRule{{Path: "new", Scope: api.Itself, Priority: api.MaxPriority + 1}})
	if rules, _ := hoard.HoardRules(); err == nil || !reflect.DeepEqual(rules, []api.HoardRule{kept}) {
		t.Errorf("after %v the rules are %+v", err, rules)
	}
}
