// Package dbench reads dbench's load files, which list SMB requests, as the
// system calls that dbench makes of them.
package dbench

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// A command has the arguments that its form names, and then a status.
type command struct {
	kind trace.Kind
	form string
}

const sleep = "Sleep"

var commands = map[string]command{
	"NTCreateX":              {trace.Open, "PATH OPTIONS DISPOSITION HANDLE"},
	"Close":                  {trace.Close, "HANDLE"},
	"ReadX":                  {trace.Read, "HANDLE OFFSET SIZE MOVED"},
	"WriteX":                 {trace.Write, "HANDLE OFFSET SIZE MOVED"},
	"Flush":                  {trace.Fsync, "HANDLE"},
	"LockX":                  {trace.Lock, "HANDLE OFFSET SIZE"},
	"UnlockX":                {trace.Unlock, "HANDLE OFFSET SIZE"},
	"Mkdir":                  {trace.Mkdir, "PATH"},
	"Rmdir":                  {trace.Rmdir, "PATH"},
	"Deltree":                {trace.RemoveAll, "PATH"},
	"Unlink":                 {trace.Unlink, "PATH ATTRIBUTES"},
	"Rename":                 {trace.Rename, "PATH NEW-PATH"},
	"FIND_FIRST":             {trace.Search, "PATH LEVEL MOST FOUND"},
	"QUERY_PATH_INFORMATION": {trace.Stat, "PATH LEVEL"},
	"QUERY_FILE_INFORMATION": {trace.Stat, "HANDLE LEVEL"},
	"QUERY_FS_INFORMATION":   {trace.Statfs, "LEVEL"},
	"SET_FILE_INFORMATION":   {trace.Touch, "HANDLE LEVEL"},
	sleep:                    {"", "MICROSECONDS"},
}

// Starts reports whether a load file could start with this line.
func Starts(line string) bool {
	words := strings.Fields(line)
	if len(words) > 1 && timed(words) {
		words = words[1:]
	}
	return len(words) > 0 && commands[words[0]].form != "" || strings.Contains(line, " NT_STATUS_") && !strings.Contains(line, "(")
}

func timed(words []string) bool { return words[0][0] >= '0' && words[0][0] <= '9' }

type reader struct {
	now  time.Duration
	open trace.OpenSet
}

// ReadAll reads a load file.
func ReadAll(in io.Reader, visit trace.Visit) error {
	r := reader{open: trace.OpenSet{}}
	return trace.Lines(in, func(number int, line string) error {
		ops, err := r.parse(line)
		for i := 0; i < len(ops) && err == nil; i++ {
			ops[i].Line, ops[i].At = number, r.now
			if r.open.Follow(&ops[i]) != nil {
				err = fmt.Errorf("handle %d is not open here; keep the NTCreateX that opens it, or remove this line", ops[i].File-1)
			} else if err = ops[i].Check(); err == nil {
				if err := visit(&ops[i]); err != nil {
					return err
				}
			}
		}
		if err != nil {
			return trace.BadLine(number, err)
		}
		return nil
	})
}

func (r *reader) parse(line string) ([]trace.Op, error) {
	words, err := trace.Words(line, false)
	if err != nil {
		return nil, err
	}
	if len(words) > 1 && timed(words) {
		if r.now, err = trace.ParseSeconds(words[0]); err != nil {
			return nil, err
		}
		words = words[1:]
	}
	c, known := commands[words[0]]
	if !known {
		return nil, fmt.Errorf("%s is not one of dbench's SMB commands, such as NTCreateX", trace.Excerpt(words[0]))
	}
	form, status := strings.Fields(c.form), words[len(words)-1]
	if len(words) != len(form)+2 || !strings.HasPrefix(status, "NT_STATUS_") && !strings.HasPrefix(status, "0x") && status != "*" {
		return nil, fmt.Errorf("the form is %s %s NT_STATUS_…", words[0], c.form)
	}
	req := request{Op: trace.Op{Kind: c.kind}}
	for i, name := range form {
		if err := req.set(name, words[i+1]); err != nil {
			return nil, err
		}
	}
	if words[0] == sleep {
		r.now += time.Duration(req.count) * time.Microsecond
		return nil, nil
	}
	return req.ops(status)
}
