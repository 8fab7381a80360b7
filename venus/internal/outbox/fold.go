package outbox

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// An operation says what its host had seen, which includes the host's own earlier
// operations. So when one of those is folded or cancelled, the later ones are told.

// fold makes the creation or update op do the work of a later update too.
func fold(op, update *volume.Op) {
	if update.WritesContent() {
		op.Stamp = update.Mark()
	}
	if op.Kind == volume.OpCreate {
		op.New.Absorb(update)
		op.Changed = update.Time
		return
	}
	seen := seenBeforeBoth(op, update)
	if !op.WritesContent() {
		op.Base = update.Base
	}
	op.New.Absorb(update)
	if update.Set&volume.SetMode != 0 {
		op.New.Mode = update.New.Mode
	}
	if update.Set&volume.RemoveXattrs != 0 {
		op.New.Xattrs = update.New.Xattrs
	}
	op.Seen, op.Set, op.Outdated = seen, op.Set|update.Set, op.Outdated || update.Outdated
	op.Time, op.Changed = update.Time, volume.Time{}
}

// seenBeforeBoth gives, of each attribute, the value that the first of two updates to change it had seen.
func seenBeforeBoth(first, second *volume.Op) *volume.Seen {
	seen := second.Seen.With(first.Seen)
	if seen == nil {
		return nil
	}
	if first.WritesContent() {
		seen.Cowriters = first.Seen.Cowriters
	}
	if second.Set&volume.SetMode != 0 {
		seen.Mode ^= first.ModeBits()
	} else if first.Set&volume.SetMode != 0 {
		seen.Mode, seen.Names = first.Seen.Mode, first.Seen.Names
	}
	if first.Set&volume.SetUID != 0 {
		seen.UID = first.Seen.UID
	}
	if first.Set&volume.SetGID != 0 {
		seen.GID = first.Seen.GID
	}
	later := slices.DeleteFunc(slices.Clone(second.Seen.Xattrs), func(x volume.Xattr) bool {
		return slices.ContainsFunc(first.New.Xattrs, func(set volume.Xattr) bool { return set.Name == x.Name })
	})
	seen.Xattrs = slices.Concat(first.Seen.Xattrs, later)
	return seen
}

// afterUpdate returns a sighting as it would have been after an update.
func afterUpdate(s volume.Sighting, update *volume.Op) volume.Sighting {
	if update.WritesContent() {
		s.Base = volume.Version{Writer: update.Mark(), Content: update.New.Content}
	}
	if s.Seen != nil {
		seen := *s.Seen
		seen.Mode ^= update.ModeBits()
		s.Seen = &seen
	}
	return s
}

// beforeUpdate returns a sighting as it would have been without an update and those after it.
func beforeUpdate(s volume.Sighting, update *volume.Op) volume.Sighting {
	s.Base, s.Seen = update.Base, s.Seen.With(update.Seen)
	if s.Seen != nil {
		s.Seen.Cowriters, s.Seen.Mode = update.Seen.Cowriters, update.Seen.Mode
	}
	return s
}

// resight changes what op says that its host knew of a node.
func resight(op *volume.Op, node volume.ID, change func(volume.Sighting) volume.Sighting) {
	if op.Node == node {
		op.SetSubject(change(op.Subject()))
	} else {
		op.Other = change(op.Other)
	}
}
