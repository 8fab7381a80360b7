package trace

import (
	"fmt"
	"strconv"
	"time"
)

const (
	// Magic is the first word of the project's own format.
	Magic   = "caravanfs-trace"
	version = 1
)

// Header is a trace's first line.
var Header = fmt.Sprintf("%s %d\n", Magic, version)

// A field is one word of a line. Its value is how messages name it.
type field string

const (
	pathField     field = `"PATH"`
	toField       field = `"NEW-PATH"`
	fileField     field = "FILE"
	toFileField   field = "TO-FILE"
	subjectField  field = `"PATH"|FILE`
	textField     field = `"TEXT"`
	offsetField   field = "OFFSET"
	toOffsetField field = "TO-OFFSET"
	lengthField   field = "LENGTH"
	flagsField    field = "FLAGS"
	modeField     field = "MODE"
)

var fields = map[Kind][]field{
	Stat:        {subjectField},
	Lstat:       {pathField},
	Open:        {fileField, pathField, flagsField, modeField},
	Close:       {fileField},
	Read:        {fileField, offsetField, lengthField},
	Write:       {fileField, offsetField, lengthField},
	Copy:        {fileField, offsetField, toFileField, toOffsetField, lengthField},
	Fsync:       {subjectField},
	Truncate:    {subjectField, lengthField},
	Allocate:    {fileField, offsetField, lengthField, flagsField},
	Chmod:       {subjectField, modeField},
	Touch:       {subjectField, flagsField},
	List:        {pathField},
	Search:      {pathField, textField},
	Mkdir:       {pathField, modeField},
	Mkfifo:      {pathField, modeField},
	Rmdir:       {pathField},
	Unlink:      {pathField},
	RemoveAll:   {pathField},
	Rename:      {pathField, toField, flagsField},
	Link:        {subjectField, toField},
	Symlink:     {pathField, textField},
	Readlink:    {pathField},
	GetXattr:    {subjectField, textField},
	SetXattr:    {subjectField, textField, lengthField},
	RemoveXattr: {subjectField, textField},
	Statfs:      {},
	Lock:        {fileField, offsetField, lengthField},
	Unlock:      {fileField, offsetField, lengthField},
	Entry:       {pathField},
}

var flagNames = []string{"read", "write", "create", "exclusive", "truncate", "append", "folder", "nofollow", "nameless", "exchange", "keepsize", "zero"}

// AppendLine adds the operation's line to a trace.
func (op *Op) AppendLine(b []byte) []byte {
	b = fmt.Appendf(b, "%d.%06d ", op.At/time.Second, op.At%time.Second/time.Microsecond)
	b = append(op.appendCall(b), " = "...)
	return append(append(b, op.Result.String()...), '\n')
}

// String is the operation without its time and result.
func (op *Op) String() string { return string(op.appendCall(nil)) }

func (op *Op) appendCall(b []byte) []byte {
	b = append(b, op.Kind...)
	for _, f := range fields[op.Kind] {
		b = op.appendField(append(b, ' '), f)
	}
	return b
}

func (op *Op) appendField(b []byte, f field) []byte {
	switch {
	case f == pathField, f == subjectField && op.Path != "":
		return strconv.AppendQuote(b, op.Path)
	case f == fileField, f == subjectField:
		return strconv.AppendUint(b, uint64(op.File), 10)
	case f == toField:
		return strconv.AppendQuote(b, op.To)
	case f == toFileField:
		return strconv.AppendUint(b, uint64(op.ToFile), 10)
	case f == textField:
		return strconv.AppendQuote(b, op.Text)
	case f == modeField:
		return strconv.AppendUint(b, uint64(op.Mode), 8)
	case f == flagsField:
		return op.Flags.append(b)
	}
	return strconv.AppendInt(b, *op.number(f), 10)
}

func (op *Op) number(f field) *int64 {
	switch f {
	case offsetField:
		return &op.Offset
	case toOffsetField:
		return &op.ToOffset
	}
	return &op.Length
}

func (f Flags) append(b []byte) []byte {
	if f == 0 {
		return append(b, '-')
	}
	for bit, name := range flagNames {
		if f.Has(1 << bit) {
			b = append(append(b, name...), ',')
		}
	}
	return b[:len(b)-1]
}
