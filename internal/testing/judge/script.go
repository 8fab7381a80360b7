package judge

import (
	"fmt"
	"slices"
	"strings"
)

// A Happening is what an Event is.
type Happening string

// The happenings. Hosts are apart unless one of these brings them news.
const (
	// Calls makes a program's calls, and stops at the first that fails.
	Calls Happening = "calls"
	// Repair settles the conflicts at Path, keeping Keep.
	Repair Happening = "repair"
	// Close closes the files that the host has left open.
	Close Happening = "close"
	// Crash kills the host's daemon without a sync, and starts it again.
	Crash Happening = "crash"
	// Sync sends all of the host's work, and brings it all of the server's.
	Sync Happening = "sync"
	// Gather syncs all hosts until they have the same.
	Gather Happening = "gather"

	// Send delivers the host's work, and loses the reply. SendSome stops after Number operations.
	Send     Happening = "send"
	SendSome Happening = "send some"
	// Overtake is Send for a server that refuses the content of the host's Number-th pending file.
	Overtake Happening = "overtake"
	// Receive brings the host the server's log, and sends nothing.
	Receive Happening = "receive"
	// Revalidate does the same without the log, as for a host that is far behind.
	Revalidate Happening = "revalidate"
	// Record puts all that the host has on a new device, and Plug gives the host what is on device Number.
	Record Happening = "record"
	Plug   Happening = "plug"
)

// An Event is one line of a script. In its paths, a star stands for the time in a conflict name.
type Event struct {
	Happening  Happening
	Host       int
	Calls      []Call
	Path, Keep string
	Number     int
}

func (e Event) String() string {
	text := fmt.Sprintf("host %d: %s", e.Host, e.Happening)
	switch e.Happening {
	case Calls:
		calls := make([]string, len(e.Calls))
		for i, c := range e.Calls {
			calls[i] = c.String()
		}
		return fmt.Sprintf("host %d: %s", e.Host, strings.Join(calls, "; "))
	case Repair:
		return text + " " + e.Path + " --keep " + e.Keep
	case Gather:
		return "all hosts sync"
	case SendSome, Overtake, Record, Plug:
		return fmt.Sprint(text, " ", e.Number)
	}
	return text
}

// A Script is a whole history.
type Script []Event

func (s Script) String() string {
	lines := make([]string, len(s))
	for i, e := range s {
		lines[i] = e.String()
	}
	return strings.Join(lines, "\n")
}

// Shrink returns a script that still fails, from which no event and no call can be left out.
func (s Script) Shrink(fails func(Script) bool) Script {
	for shrunk := true; shrunk; {
		shrunk = false
		for _, shorter := range s.shorter() {
			if fails(shorter) {
				s, shrunk = shorter, true
				break
			}
		}
	}
	return s
}

// shorter returns the scripts with one piece left out, the largest pieces first.
func (s Script) shorter() (scripts []Script) {
	for _, size := range []int{8, 3, 2, 1} {
		for i := len(s) - size; i >= 0; i-- {
			scripts = append(scripts, slices.Concat(s[:i], s[i+size:]))
		}
	}
	for i, e := range s {
		for k := 0; k < len(e.Calls) && len(e.Calls) > 1; k++ {
			fewer := slices.Clone(s)
			fewer[i].Calls = slices.Concat(e.Calls[:k], e.Calls[k+1:])
			scripts = append(scripts, fewer)
		}
	}
	return scripts
}
