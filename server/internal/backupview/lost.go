package backupview

import (
	"context"
	"errors"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

// Lost names the versions of files whose content a restore of the backup lacks. Damaged says that
// the restore has missed blocks; without that, only golden copies can be lacking.
func (v *View) Lost(ctx context.Context, damaged bool) ([]check.Finding, error) {
	lost := []check.Finding{}
	for _, entry := range v.Accounts.Volumes() {
		found, err := v.lostOf(ctx, entry, damaged)
		if errors.Is(err, kv.ErrNotFound) || errors.Is(err, kv.ErrDamaged) {
			found = append(found, check.Finding{Volume: entry.Name, Problem: "the server had lost some records"})
		} else if err != nil {
			return nil, err
		}
		lost = append(lost, found...)
	}
	return lost, nil
}

func (v *View) lostOf(ctx context.Context, entry accounts.Volume, damaged bool) (lost []check.Finding, err error) {
	opened, err := home.Open(v.records, entry.Prefix())
	if err != nil {
		return nil, err
	}
	defer opened.Close()
	// A backup has a host's promise to keep a file only if it does not have the file.
	promised := map[content.Ref]bool{}
	err = opened.Custody.EachPromise(func(file content.Ref, _ uint64) error {
		promised[file] = true
		return nil
	})
	if err != nil || len(promised) == 0 && !damaged {
		return nil, err
	}
	recipes := map[content.Ref]bool{}
	isLost := func(file content.Ref) (bool, error) {
		if promised[file] || !damaged {
			return promised[file], nil
		}
		return v.lacks(content.Piece{Ref: file}, recipes)
	}
	err = opened.EachUse(ctx, isLost, func(use home.Use) error {
		keepers, err := opened.Custody.Keepers(use.Content)
		if !home.IsWaived(keepers) {
			finding := check.Finding{Volume: entry.Name, Path: use.Path, Version: use.Version, Problem: whyLost(keepers)}
			lost = append(lost, finding)
		}
		return err
	})
	return lost, err
}

// lacks reports whether the folder lacks a block or any under it. Recipes has the answers so far.
func (v *View) lacks(p content.Piece, recipes map[content.Ref]bool) (bool, error) {
	if !p.IsRecipe() || p.IsHole() {
		return !p.IsHole() && !v.folder.Has(p.Ref), nil
	}
	if lacking, known := recipes[p.Ref]; known {
		return lacking, nil
	}
	recipe, err := v.records.Block(p.Ref)
	if errors.Is(err, kv.ErrDamaged) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	lacking := false
	for child := range p.Children(recipe) {
		if lacking, err = v.lacks(child, recipes); lacking || err != nil {
			break
		}
	}
	recipes[p.Ref] = lacking
	return lacking, err
}

func whyLost(keepers []volume.Keeper) string {
	if len(keepers) == 0 {
		return "the folder has no sound copy of its content"
	}
	var hosts []string
	for _, k := range keepers {
		if k.ID == 0 {
			continue
		} else if k.Lost {
			k.Name += ", which has been given up"
		}
		hosts = append(hosts, k.Name)
	}
	return "its content is only on " + strings.Join(hosts, " and ")
}
