package conflicts

import (
	"errors"
	"fmt"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Self is who makes a repair.
type Self struct {
	volume.Author
	// Wrote reports whether an operation came from this cache.
	Wrote func(volume.ID) bool
}

// A closeness says how surely a side is one's own.
type closeness int

const (
	anotherUsers closeness = iota
	unknown
	ownUsers
	// A label can be shared, and can outlast a cache.
	ownLabels
	ownCaches
	// What this host has brought back from a device counts as mine, also against its own edit.
	ownDevices
)

// DeviceOf labels the edits that a host brings back from a device.
func DeviceOf(host string) string {
	const suffix = "-device"
	return host[:min(len(host), volume.MaxHost-len(suffix))] + suffix
}

func (me Self) closeness(side volume.Side) closeness {
	switch {
	case !side.Op.IsZero() && me.Wrote(side.Op) && side.Host == DeviceOf(me.Host):
		return ownDevices
	case !side.Op.IsZero() && me.Wrote(side.Op):
		return ownCaches
	case side.Author == volume.Author{} || side.User == "" && me.User != "":
		return unknown
	case side.User != me.User:
		return anotherUsers
	case side.Host == me.Host:
		return ownLabels
	}
	return ownUsers
}

// current is the place of the side that prevailed. The others are those of the case's disputes.
const current = -1

func (c Case) side(place int) volume.Side {
	if place == current {
		return c[0].Winner
	}
	return c[place].Loser
}

// mine returns the place of the one side that is closest to me, if there is no doubt of it.
func (c Case) mine(me Self) (place int, sure bool) {
	best, doubt := anotherUsers, false
	for i := current; i < len(c); i++ {
		switch near := me.closeness(c.side(i)); {
		case near == unknown:
			doubt = true
		case near > best:
			place, best, sure = i, near, true
		case near == best:
			sure = false
		}
	}
	// An unknown side may be this user's too.
	return place, sure && (best > ownUsers || !doubt)
}

// Mine returns Current or api.KeepOther, whichever of a dispute's sides is my own. It is empty if there is no telling.
func (d Dispute) Mine(me Self) api.Keep {
	switch place, sure := (Case{d}).mine(me); {
	case !sure:
		return ""
	case place == current:
		return api.KeepCurrent
	}
	return api.KeepOther
}

// choose returns the place of the side to keep.
func (c Case) choose(keep api.Keep, me Self) (int, error) {
	place, sure := c.mine(me)
	switch {
	case keep == api.KeepCurrent:
		return current, nil
	case keep == api.KeepMine && sure:
		return place, nil
	case len(c) > 1:
		return 0, errors.New("it has several conflict copies; name the one to settle, as cfs conflicts lists it, or use --keep current")
	case keep == api.KeepOther || sure && place == current:
		return 0, nil
	case sure:
		return current, nil
	}
	return 0, fmt.Errorf("there is no telling which side is yours; choose --keep current for %s, or --keep other for %s",
		c[0].describe(c[0].Winner, "what is there now"), c[0].describe(c[0].Loser, c[0].otherSide()))
}

func (d Dispute) otherSide() string {
	switch d.Kind {
	case volume.Undeleted:
		return "the deletion"
	case volume.Unmoved:
		return fmt.Sprintf("the move to %q", d.Wanted.Name)
	case volume.Overruled:
		return "the earlier value"
	}
	return fmt.Sprintf("%q", d.At.Name)
}

func (d Dispute) describe(side volume.Side, what string) string {
	var by []string
	if side.User != "" {
		by = append(by, "by "+side.User)
	}
	if side.Host != "" {
		by = append(by, fmt.Sprintf("on %q", side.Host))
	}
	if len(by) == 0 {
		return what
	}
	return what + " (" + strings.Join(by, " ") + ")"
}
