//go:build linux

package main

import (
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/api"
)

func describeAmount(a api.Amount) string {
	switch {
	case a.Changes == 0:
		return size(a.Bytes)
	case a.Bytes == 0:
		return count(a.Changes, "change")
	}
	return count(a.Changes, "change") + " and " + size(a.Bytes)
}

func ownNeeds(s *api.VAStatus) api.Amount {
	for _, h := range s.Hosts {
		if h.Here {
			return h.Needs
		}
	}
	return api.Amount{}
}

func describeDock(s *api.VAStatus) string {
	if !s.Connected {
		return "away: " + s.Problem
	}
	text := "connected at " + s.Device
	if s.SameDisk {
		text += " (on the same disk as the cache)"
	}
	if s.Problem != "" {
		text += ", but " + s.Problem
	}
	return text
}

func describeCopies(s *api.VAStatus) string {
	switch {
	case !s.WithServer && slices.ContainsFunc(s.Hosts, func(h api.VAHost) bool { return h.Awaited }):
		return "some may have only one copy until the rebuild has seen every host"
	case s.OneCopy == api.Amount{} && s.WithServer:
		return "nothing is only on this host"
	case s.OneCopy == api.Amount{}:
		return "everything has at least two copies"
	case s.SameDisk:
		return describeAmount(s.OneCopy) + " with only one copy: the VA is on the same disk as the cache"
	case s.OneCopy == s.Unrecorded:
		return describeAmount(s.OneCopy) + " only on this host, until recorded on the VA"
	}
	return describeAmount(s.OneCopy) + " with only one copy for now"
}

func describeVAProgress(s api.Status) string {
	if s.VA == nil {
		return ""
	}
	return describeAmount(s.VA.Unrecorded) + " to record, " + describeAmount(ownNeeds(s.VA)) + " to replay"
}

func (t *target) describeVA(s *api.VAStatus) {
	line := func(label, text string) { t.printf("%-12s %s\n", label, text) }
	line("VA", describeDock(s))
	if s.Connected {
		line("Room", size(s.Room)+" of "+size(s.Size))
	}
	line("Copies", describeCopies(s))
	for _, h := range s.Hosts {
		notes := []string{"has everything"}
		if h.Needs != (api.Amount{}) {
			notes[0] = "needs " + describeAmount(h.Needs)
		}
		if !h.Here && h.Unrecorded.Changes > 0 {
			notes = append(notes, "left the VA with "+describeAmount(h.Unrecorded)+" unrecorded")
		}
		if h.Awaited {
			notes = append(notes, "run cfs va rebuild there")
		} else if !h.Joined {
			notes = append(notes, "has not had the VA yet")
		} else if h.Here {
			notes = append(notes, "this host")
		}
		line("  "+h.Name, strings.Join(notes, "; "))
	}
}

func (t *target) describeDeparture(s *api.VAStatus) {
	t.printf("The VA is disconnected, and can be unplugged.\n")
	if s.SameDisk {
		t.printf("It is on the same disk as the cache, so it is no second copy.\n")
	}
	if needs := ownNeeds(s); needs != (api.Amount{}) {
		t.printf("This host has yet to get %s, and does without until the VA is back.\n", describeAmount(needs))
	}
}

// leftBehind fails for work that only this host has, and that the VA does not take along.
func leftBehind(amounts ...api.Amount) error {
	var left api.Amount
	for _, a := range amounts {
		left.Changes += a.Changes
		left.Bytes += a.Bytes
	}
	if left == (api.Amount{}) {
		return nil
	}
	return shortfallf("the VA lacks work that only this host has: %s; if it is full, "+
		"take it to the other hosts and bring it back; a write to an uncached part of a file, "+
		"and the work after it, must wait for the server", describeAmount(left))
}
