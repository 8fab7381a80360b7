package writes

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// keptAfter is the age at which a write survives the daemon's death, with a margin for a busy machine.
const keptAfter = 5*time.Second + 500*time.Millisecond

// The weather is the faults that hold at present.
type weather struct {
	disconnected, serverDown, diskFull bool
	// dying says that the daemon is being killed, so that any call may fail.
	dying bool
	// coming has the events that have yet to happen before any is repeated.
	coming []event
}

func (w *weather) offline() bool { return w.disconnected || w.serverDown }

// roomIsScarce says whether a write may be refused. Otherwise uploading makes room.
func (w *weather) roomIsScarce() bool { return w.offline() || w.diskFull }

// unreadable returns the errors that a read may give.
func (w *weather) unreadable() []unix.Errno {
	if w.offline() {
		return []unix.Errno{unix.EHOSTDOWN, unix.EFAULT, unix.EIO}
	}
	return nil
}

type event struct {
	name   string
	happen func(*run)
}

var events = []event{
	{"disconnect", (*run).disconnect},
	{"kill the server", (*run).killServer},
	{"fill the cache", (*run).fillCache},
	{"fill the disk", (*run).fillDisk},
	{"evict", (*run).evict},
	{"heal", (*run).heal},
	{"look from the other host", (*run).peek},
	{"meet", (*run).meet},
	{"kill the daemon", (*run).crash},
}

func (r *run) nextEvent() {
	if len(r.coming) == 0 {
		for _, i := range r.random.Perm(len(events)) {
			r.coming = append(r.coming, events[i])
		}
	}
	e := r.coming[0]
	r.coming = r.coming[1:]
	r.begin("== " + e.name)
	r.counts[e.name]++
	e.happen(r)
	if used := diskUsage(r.disk.cache()); used > 2*r.cacheLimit {
		r.t.Fatalf("a cache of %d bytes takes %d", r.cacheLimit, used)
	}
}

func (r *run) disconnect() {
	r.writer.disconnect()
	r.disconnected = true
}

func (r *run) killServer() {
	r.server.Kill()
	r.serverDown = true
}

func (r *run) fillCache() {
	r.disconnect()
	r.writer.fillCache("filler")
}

func (r *run) fillDisk() {
	r.disk.fillUp()
	r.diskFull = true
}

func (r *run) evict() {
	for _, s := range r.subjects {
		// A file with pending work may refuse.
		r.note("%v", control.Evict(r.t.Context(), r.writer.control, s.name))
	}
}

// heal ends all faults.
func (r *run) heal() {
	r.disk.makeRoom()
	if r.serverDown {
		// The new process closes its copies of the descriptors.
		for _, s := range r.subjects {
			s.mayHaveSaved()
		}
		r.server.Start()
		r.reader.reconnect()
	}
	r.writer.reconnect()
	cfstest.Check(r.t, os.RemoveAll(r.writer.Path("filler")))
	r.disconnected, r.serverDown, r.diskFull = false, false, false
}

// peek checks that whatever has been published is a whole version.
func (r *run) peek() {
	if r.serverDown {
		return
	}
	r.reader.sync()
	for _, s := range r.subjects {
		if got := r.reader.read(s.name); !s.isVersion(got) {
			r.t.Fatalf("the other host reads a version of %s that was never saved; against the last save, %v",
				s.name, compare(got, s.saves[0], 0))
		}
	}
}

// meet syncs both hosts, which must then agree with the shadows.
func (r *run) meet() {
	r.heal()
	r.settleLosses()
	for _, s := range r.subjects {
		if s.stored {
			r.judge(s, r.fsync(s))
		}
	}
	r.writer.sync()
	r.reader.sync()
	for _, s := range r.subjects {
		s.saved()
		s.atRisk = false
		if err := compare(r.reader.read(s.name), s.data, 0); err != nil {
			r.t.Fatalf("%s on the other host: %v\nthe writer: %+v\nthe reader: %+v", s.name, err, r.writer.status(), r.reader.status())
		}
		r.judge(s, r.verify(s, 0, s.limit))
	}
	if conflicts := r.reader.conflicts(); len(conflicts) > 0 {
		r.t.Fatalf("one writer has made conflicts: %+v", conflicts)
	}
}

// crash kills the daemon between calls, in the midst of them, or when they are old enough to be safe, and judges what it recovers.
func (r *run) crash() {
	r.settleLosses()
	var safe []*subject
	switch {
	case *ops <= quickOps:
		// A daemon that is killed while it has the kernel drop a busy page may need its connection aborted by hand.
		r.writer.Kill()
	case r.random.IntN(25) == 0 && !r.diskFull:
		r.note("after five seconds")
		r.counts["kills after five seconds"]++
		safe = slices.DeleteFunc(slices.Clone(r.subjects), func(s *subject) bool { return s.stored })
		time.Sleep(keptAfter)
		r.writer.Kill()
	default:
		r.killDuringCalls()
	}
	r.closeAll()
	r.writer.Start()
	r.heal()
	if torn := r.writer.status().Torn; len(torn) > 0 {
		// The remedy sets what is left of them aside, as recovery does with a half-overwritten file.
		r.begin(fmt.Sprint("== repair the losses in ", torn))
		safe = slices.DeleteFunc(safe, func(s *subject) bool { return slices.Contains(torn, s.name) })
		_, _ = r.writer.Mount.Mount.Run("check", "--repair")
	}
	r.writer.sync()
	r.reader.sync()
	conflicts := r.writer.conflicts()
	for _, s := range r.subjects {
		r.judgeRecovery(s, conflicts, slices.Contains(safe, s))
	}
	r.openAll()
	r.meet()
}

func (r *run) killDuringCalls() {
	r.dying = true
	defer func() { r.dying = false }()
	time.AfterFunc(time.Duration(r.random.IntN(5000))*time.Microsecond, r.writer.Kill)
	for failed := false; !failed; {
		r.call()
		failed = unix.Statfs(r.writer.Dir, new(unix.Statfs_t)) != nil
	}
	r.writer.Kill()
}

// judgeRecovery judges a file and its conflict, if it has one, and goes on with either side.
// If the last writes were safe, one side must have them all.
func (r *run) judgeRecovery(s *subject, conflicts []api.Conflict, safe bool) {
	sides := map[api.Keep][]byte{api.KeepCurrent: r.writer.read(s.name)}
	if err := s.judgeRecovered(sides[api.KeepCurrent]); err != nil {
		r.t.Fatalf("%s after the kill: %v", s.name, err)
	}
	r.reader.want(files{s.name: sides[api.KeepCurrent]})
	keep := api.KeepCurrent
	if i := slices.IndexFunc(conflicts, func(c api.Conflict) bool { return c.Path == s.name }); i >= 0 {
		r.counts["conflicts"]++
		beside := conflicts[i].Copy
		sides[api.KeepOther] = r.writer.read(beside)
		if err := s.judgeUnfinished(sides[api.KeepOther]); err != nil {
			r.t.Fatalf("%s after the kill: %v", beside, err)
		}
		r.reader.want(files{beside: sides[api.KeepOther]})
		keep = []api.Keep{api.KeepCurrent, api.KeepOther}[r.random.IntN(2)]
		r.begin(s.name + ": keep " + string(keep))
		_, err := control.Repair(r.t.Context(), r.writer.control, control.Choice{Path: s.name, Keep: keep})
		if err != nil {
			r.t.Fatalf("%v; the conflicts were %+v, and are %+v", err, conflicts, r.writer.conflicts())
		}
	}
	if safe && !bytes.Equal(sides[api.KeepCurrent], s.data) && !bytes.Equal(sides[api.KeepOther], s.data) {
		r.t.Fatalf("%s has lost writes that were five seconds old: %v; beside it, %v",
			s.name, compare(sides[api.KeepCurrent], s.data, 0), compare(sides[api.KeepOther], s.data, 0))
	}
	s.shadow, s.stored = newShadow(sides[keep]), false
}

// settleLosses deals with the files in which the status says that a store was lost, and reports whether there were any.
func (r *run) settleLosses() bool {
	torn := r.writer.status().Torn
	if len(torn) == 0 {
		return false
	}
	r.begin(fmt.Sprint("== settle the losses in ", torn))
	r.counts["losses"]++
	r.heal()
	for _, s := range r.subjects {
		// That brings on the write-back that is still to come, and takes the error that the kernel has kept.
		_ = s.file.Sync()
	}
	r.closeAll()
	torn = r.writer.status().Torn
	if err := r.writer.trySync(); err == nil || !strings.Contains(err.Error(), torn[0]) {
		r.t.Fatalf("the sync after a lost store in %v gave %v", torn, err)
	}
	for _, s := range r.subjects {
		if !slices.Contains(torn, s.name) {
			s.mayHaveSaved()
		}
	}
	r.peek()
	for _, s := range r.subjects {
		if slices.Contains(torn, s.name) {
			if !s.atRisk {
				r.t.Fatalf("%s is said to have lost a store, but none has been made", s.name)
			}
			cfstest.Check(r.t, os.WriteFile(r.writer.Path(s.name), s.data, 0o644))
			s.saved()
		}
	}
	r.openAll()
	return true
}
