package dbench

import (
	"fmt"
	"path"
	"strconv"
	"strings"
	"syscall"
	"unicode/utf8"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// A request is one line's arguments.
type request struct {
	trace.Op
	options, disposition, count, most int64
}

func (q *request) set(name, word string) (err error) {
	switch name {
	case "PATH":
		q.Path, err = parsePath(word)
		return err
	case "NEW-PATH":
		q.To, err = parsePath(word)
		return err
	}
	// Like dbench, this reads 0x40 as hexadecimal and 010 as octal.
	n, err := strconv.ParseInt(word, 0, 64)
	if err != nil || n < 0 || n > trace.MaxSize {
		return fmt.Errorf("the %s %s is not a whole number from 0 to 16 TiB", strings.ToLower(name), trace.Excerpt(word))
	}
	switch name {
	case "HANDLE":
		q.File = trace.Descriptor(n + 1)
	case "OFFSET":
		q.Offset = n
	case "SIZE":
		q.Length = n
	case "OPTIONS":
		q.options = n
	case "DISPOSITION":
		q.disposition = n
	case "MOST":
		q.most = n
	case "MOVED", "FOUND", "MICROSECONDS":
		q.count = n
	}
	return nil
}

func parsePath(word string) (string, error) {
	if word[0] != '"' {
		return "", fmt.Errorf("%s is not a path in plain double quotes", trace.Excerpt(word))
	} else if !utf8.ValidString(word) {
		return "", fmt.Errorf("%s is not UTF-8; save the load file as UTF-8", trace.Excerpt(word))
	}
	return trace.CleanPath("./" + strings.ReplaceAll(word[1:len(word)-1], `\`, "/"))
}

var results = map[string]trace.Result{
	"NT_STATUS_OK":                    {},
	"0x00000000":                      {},
	"NT_STATUS_NO_SUCH_FILE":          {Errno: syscall.ENOENT},
	"NT_STATUS_OBJECT_NAME_NOT_FOUND": {Errno: syscall.ENOENT},
	"NT_STATUS_OBJECT_PATH_NOT_FOUND": {Errno: syscall.ENOENT},
	"NT_STATUS_OBJECT_NAME_COLLISION": {Errno: syscall.EEXIST},
	"NT_STATUS_DIRECTORY_NOT_EMPTY":   {Errno: syscall.ENOTEMPTY},
	"NT_STATUS_FILE_IS_A_DIRECTORY":   {Errno: syscall.EISDIR},
	"NT_STATUS_NOT_A_DIRECTORY":       {Errno: syscall.ENOTDIR},
}

func (q *request) ops(status string) ([]trace.Op, error) {
	result, known := results[status]
	// Other refusals, such as a sharing violation, have no counterpart, and changed nothing.
	if !known && status != "*" {
		return nil, nil
	}
	q.Result = result
	switch q.Kind {
	case trace.Read, trace.Write:
		if !result.Failed() {
			q.Result = trace.Counted(q.count)
		}
	case trace.Mkdir:
		// All of dbench's clients make the same folder, and any may be first.
		q.Mode, q.Result.Unknown = 0o755, !result.Failed()
	case trace.Search:
		q.search(status)
	}
	if q.Result.Unknown = q.Result.Unknown || status == "*"; q.Kind == trace.Open {
		return q.create()
	}
	return []trace.Op{q.Op}, nil
}

func (q *request) search(status string) {
	q.Path, q.Text = path.Dir(q.Path), path.Base(q.Path)
	// These are the wildcards that DOS programs send.
	q.Text = strings.NewReplacer("<", "*", ">", "?").Replace(q.Text)
	if status == "NT_STATUS_NO_SUCH_FILE" || !q.Result.Failed() && q.count < q.most {
		q.Result = trace.Counted(q.count)
	}
}

// dispositions are by their numbers in SMB. Like dbench, FILE_CREATE takes a file that exists.
var dispositions = []trace.Flags{
	trace.Creating | trace.Truncating, 0, trace.Creating, trace.Creating, trace.Truncating, trace.Creating | trace.Truncating,
}

func (q *request) create() ([]trace.Op, error) {
	const directoryFile = 0x1
	if q.disposition >= int64(len(dispositions)) {
		return nil, fmt.Errorf("the disposition %d is not one from 0 to 5", q.disposition)
	}
	flags := dispositions[q.disposition]
	if q.Result.Errno == syscall.EEXIST {
		flags |= trace.Creating | trace.Exclusive
	}
	if q.options&directoryFile == 0 {
		q.Flags, q.Mode = flags|trace.Reading|trace.Writing, 0o644
		return []trace.Op{q.Op}, nil
	}
	q.Flags = trace.Reading | trace.FolderOnly
	mkdir := trace.Op{Kind: trace.Mkdir, Path: q.Path, Mode: 0o755, Result: q.Result}
	switch {
	case !flags.Has(trace.Creating):
		return []trace.Op{q.Op}, nil
	case q.Result.Failed():
		return []trace.Op{mkdir}, nil
	}
	mkdir.Result.Unknown = true
	return []trace.Op{mkdir, q.Op}, nil
}
