package dock

import (
	"fmt"

	"github.com/caravanfs/caravanfs/internal/store/va"
)

// An Intent says why a VA is being connected.
type Intent int

const (
	// Found means that it was plugged in.
	Found Intent = iota
	// Asked means that the user named it, so it may be one that this host has never seen.
	Asked
	// Rebuild means that it replaces a lost one, and is made if the device has none.
	Rebuild
)

// ErrOldCopy says that a VA lacks something that this host has written to it.
var ErrOldCopy = Refusal("it is an old copy; connect the current one, or if that is lost, make another with cfs va rebuild")

// Refusal returns an error of the kind va.ErrRefused.
func Refusal(format string, a ...any) error {
	return fmt.Errorf("%w: %s", va.ErrRefused, fmt.Sprintf(format, a...))
}

// admit decides whether this host may use a VA, and enters it in the root.
func (d *Dock) admit(root *va.Root, intent Intent) error {
	self, last := d.Ledger.identity(), d.Ledger.Root()
	if self.host != d.Host {
		last = nil
	}
	if last != nil && last.Identity != root.Identity {
		// A server's volume can be given a new VA. The VA of any other is the volume.
		if intent == Found || root.Top != nil {
			return Refusal("it is not the one that this host uses; to change to it, run cfs va connect DEVICE")
		}
		last = nil
	}
	if me := root.Host(d.Host); (me == nil || me.Standing != va.Member) && len(root.Awaited()) > 0 && intent == Rebuild && last != nil {
		learnHosts(root, last)
	}
	me := root.Host(d.Host)
	switch {
	case me == nil && last != nil && last.Turn >= root.Turn:
		return ErrOldCopy
	case me == nil || me.Standing == va.Removed:
		return Refusal("%q is not among its hosts; check --host, or run cfs va add-host %s on one that is", d.Host, d.Host)
	case me.Cache != 0 && me.Cache != self.cache && (last == nil || me.Since >= last.Host(d.Host).Since):
		return Refusal("it knows another cache as %q; if that is lost, run cfs va add-host %s on another host", d.Host, d.Host)
	case last == nil:
	case me.Standing == va.Awaited && intent != Rebuild:
		return Refusal("it is being rebuilt; run cfs va rebuild DEVICE on this host too")
	case me.Standing == va.Awaited:
	case me.Turn < last.Turn && (me.Cache != 0 || me.Since <= last.Host(d.Host).Since):
		return ErrOldCopy
	}
	if last != nil {
		root.Turn = max(root.Turn, last.Turn+1)
	}
	me.Standing, me.Cache = va.Member, self.cache
	return nil
}

// learnHosts adds to a VA that is being rebuilt what one host remembers of the others.
func learnHosts(root, remembered *va.Root) {
	for _, h := range remembered.Hosts {
		// That was true of the lost VA.
		h.SharesDisk = false
		switch known := root.Host(h.Name); {
		case known == nil || known.Standing != va.Member && h.Since > known.Since:
			if h.Standing == va.Member {
				h.Standing = va.Awaited
			}
			if root.Top == nil {
				h.Has = nil
			}
			root.SetHost(h)
		case h.Since > known.Since && h.Standing == va.Removed:
			root.SetHost(h)
		case known.Standing == va.Awaited && h.Since == known.Since && h.Turn > known.Turn && root.Top != nil:
			known.Cache, known.Turn, known.Has = h.Cache, h.Turn, h.Has
		}
	}
}

// replacement returns the first root of a VA that takes the place of a lost one.
func replacement(last *va.Root, size int64) va.Root {
	root := va.Root{Identity: last.Identity, Turn: last.Turn, Size: size, Top: last.Top}
	if learnHosts(&root, last); last.Top != nil {
		root.Head.Chain = last.Identity
	}
	return root
}
