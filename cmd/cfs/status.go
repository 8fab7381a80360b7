//go:build linux

package main

import (
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/doctor"
)

const tornAdvice = "a write through a memory mapping was lost, so the file is not published; " +
	"write it anew or delete it, or keep what is left with cfs check --repair"

func statusCommand() *cobra.Command {
	var watch bool
	t := onMount(&cobra.Command{
		Use:     "status [PATH]",
		Short:   "Say whether your work is safe, and how the link and the cache are",
		Example: "  cfs status --watch",
	})
	t.Flags().BoolVar(&watch, "watch", false, "report again every second")
	report := reporter(t, func(s api.Status) {
		if watch && isTerminal(os.Stdout) {
			t.printf("\x1b[H\x1b[2J")
		}
		t.describeStatus(s)
	})
	return t.does(func() error {
		for {
			status, err := control.Status(t.ctx, t.mount)
			err = report(status, err)
			if err == nil && !watch && len(status.Torn) > 0 {
				err = fmt.Errorf("%s: %s", t.path(status.Torn[0]), tornAdvice)
			}
			if err != nil || !watch {
				return err
			}
			select {
			case <-t.ctx.Done():
				return nil
			case <-time.After(time.Second):
			}
		}
	})
}

func describeLink(s api.Status) string {
	switch {
	case s.Connected && s.Paused:
		return "connected, but transfers are paused; run cfs transfers resume"
	case s.Connected && s.Problem != "" && !s.Forked:
		return "connected, but uploads fail: " + s.Problem
	case s.Connected:
		return "connected"
	case s.Problem == "":
		return "connecting"
	case s.Refused:
		return "refuses this mount: " + s.Problem
	}
	return "offline: " + s.Problem
}

func describePending(s api.Status) string {
	pending := count(s.Pending, "change") + " (" + size(s.PendingBytes) + ") pending, "
	switch {
	case len(s.Lost) > 0:
		return count(s.Pending, "change") + " pending, and NOT SAFE on this host"
	case s.Pending == 0 && s.Golden.Files > 0:
		return "all names on the server"
	case s.Pending == 0:
		return "all on the server"
	case s.VA == nil || s.VA.OneCopy.Changes == s.Pending:
		return pending + "only on this host"
	case s.VA.OneCopy.Changes == 0:
		return pending + "on this host and the VA"
	}
	return pending + humanize.Comma(int64(s.VA.OneCopy.Changes)) + " of them only on this host"
}

func describeHoard(h api.HoardStatus) string {
	switch {
	case h.Walking:
		return "the hoard is being fetched; cfs hoard walk waits for it"
	case h.Rules == 0:
		return "only what you have read or written lately; cfs hoard add PATH keeps more"
	case h.Absent > 0:
		return "the hoard has " + count(h.Absent, "rule") + " for paths that DO NOT EXIST; cfs hoard verify names them"
	case h.Missing > 0:
		return "the hoard LACKS " + count(h.Missing, "item") + "; cfs hoard verify names them"
	}
	return "the hoard is complete: " + count(h.Files, "file") + ", " + size(h.Bytes)
}

func describeRejection(r api.Rejection) string {
	const dismissal = "; to dismiss this, run cfs repair PATH --keep both"
	if r.Lost {
		return "the server has lost the version of " + localTime(r.Time) + ", and this host cannot give it back" + dismissal
	}
	text := "your " + r.Change + " of " + localTime(r.Time) + " could not be made"
	if r.Kept {
		text += ", and its content is kept under a conflict name"
	}
	return text + dismissal
}

func mountedReadOnly(dir string) bool {
	var fs unix.Statfs_t
	return unix.Statfs(dir, &fs) == nil && fs.Flags&unix.ST_RDONLY != 0
}

func (t *mountTarget) describeStatus(s api.Status) {
	line := func(label, text string) { t.printf("  %-10s %s\n", label, text) }
	if s.VA != nil && !s.VA.WithServer {
		t.printf("%s is %s\n", t.path(""), s.Server)
		line("VA", describeLink(s))
		line("Your work", describeCopies(s.VA))
	} else {
		t.printf("%s is %s/%s\n", t.path(""), s.Server, s.Volume)
		line("Server", describeLink(s))
		line("Your work", describePending(s))
		line("Offline", describeHoard(s.Hoard))
		if s.VA != nil {
			line("VA", describeDock(s.VA))
		}
	}
	switch {
	case s.Snapshot != "":
		line("Snapshot", s.Snapshot+", read-only")
	case s.Forked:
		line("Forked", fmt.Sprintf("at @%d: changes go neither way until cfs merge", s.Sequence))
	case s.Follow != "":
		line("Following", s.Follow+": cfs refresh shows other hosts' changes now")
	}
	switch {
	case s.Right == access.MayList:
		line("Right", "list: no file can be opened")
	case s.Right == access.MayRead:
		line("Right", "read: nothing can be changed")
	case s.Snapshot == "" && mountedReadOnly(t.mount.MountPoint()):
		line("Right", s.Right.String()+", but this mount is read-only; to change that, unmount and mount again")
	}
	if s.Refused && (s.Pending > 0 || s.Golden.Files > 0) {
		line("REFUSED", "your work stays here until the server takes it; cfs checkpointml saves a copy")
	}
	if s.Policy != "shared" {
		line("Policy", s.Policy)
	}
	if s.Golden.Files > 0 {
		line("Kept here", describeGolden(s))
	}
	if s.Lacking.Files > 0 {
		line("LACKING", count(s.Lacking.Files, "file version")+" that this host keeps: damaged or missing; "+
			"mount a newer copy of the cache, or run cfs check --repair")
	}
	for _, v := range firstFew(s.Lacking.Versions) {
		line("LACKING", t.describeVersion(v))
	}
	if s.Waiting != "" {
		line("Waiting", s.Waiting)
	}
	if s.Strong {
		line("Mode", "strong: closing a file waits for the server")
	}
	if s.Ended {
		line("ENDED", "nothing can be changed, since the server has ended this key, its right or the volume")
	}
	if s.CacheLost != "" {
		line("CACHE LOST", doctor.CacheLoss(s))
	}
	for _, path := range firstFew(s.Lost) {
		line("AT RISK", t.path(path))
	}
	for _, path := range s.Damaged {
		why := "a pending change is damaged, or rests on content that the server no longer has"
		if slices.Contains(s.Torn, path) {
			why = tornAdvice
		}
		line("DAMAGED", t.path(path)+": "+why)
	}
	for _, r := range firstFew(s.Rejected) {
		line(map[bool]string{false: "REJECTED", true: "LOST"}[r.Lost], t.path(r.Path)+": "+describeRejection(r))
	}
	if more := len(s.Rejected) - mostNamed; more > 0 {
		line("REJECTED", count(more, "more change")+"; --json lists all")
	}
	if s.Conflicts > 0 {
		line("Conflicts", humanize.Comma(int64(s.Conflicts))+"; see cfs conflicts")
	}
	line("Cache", size(s.CacheUsed)+" of "+size(s.CacheSize)+" in "+s.CacheDir)
	if s.VA == nil || s.VA.WithServer {
		line("Traffic", size(s.BytesFromServer)+" from the server, "+size(s.BytesToServer)+" to it, "+
			size(s.BytesFromLookaside)+" from lookaside")
	}
	for _, miss := range s.Misses {
		why := ", wanted while offline, "
		if miss.Host != "" {
			why = ", which is on the host " + miss.Host + ", "
		}
		line("Missed", t.path(miss.Path)+why+humanize.Time(miss.Time))
	}
}
