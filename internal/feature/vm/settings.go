package vm

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"unicode"

	"github.com/caravanfs/caravanfs/internal/feature/vm/qemu"
	"github.com/caravanfs/caravanfs/internal/sys/textfile"
)

const (
	settingsFormat = "CaravanFS VM"
	formatVersion  = 1
	mostDocument   = 64 << 10
	mostAppend     = 2047
)

// A header starts each stored document.
type header struct {
	Format  string `json:"format"`
	Version int    `json:"version"`
}

// Settings say what a VM boots with. A suspended guest keeps what it had.
type Settings struct {
	MemoryMiB int32 `json:"memory_mib"`
	CPUs      int   `json:"cpus"`
	// KVM allows its use, after which only hosts that have it can resume the guest.
	KVM bool `json:"kvm"`
	// Append is the kernel's command line.
	Append string `json:"append"`
}

type settingsDocument struct {
	header
	Settings
}

func (s Settings) hardware() qemu.Hardware {
	return qemu.Hardware{Board: qemu.Board, Memory: int64(s.MemoryMiB) * qemu.MiB, CPUs: s.CPUs, KVM: s.KVM && qemu.HasKVM()}
}

// Check says what is wrong with the settings.
func (s Settings) Check() error {
	if len(s.Append) > mostAppend || strings.ContainsFunc(s.Append, func(r rune) bool { return unicode.IsControl(r) || r == unicode.ReplacementChar }) {
		return fmt.Errorf("the kernel's command line must be one line of UTF-8, of at most %d bytes", mostAppend)
	}
	return s.hardware().Check()
}

func parseSettings(data []byte) (Settings, error) {
	doc, err := decode[settingsDocument](data, settingsFormat)
	if err != nil {
		return Settings{}, err
	}
	return doc.Settings, doc.Check()
}

func (v *VM) settings() (Settings, error) {
	data, err := v.files.read(settingsFile, mostDocument)
	if err != nil {
		return Settings{}, err
	}
	s, err := parseSettings(data)
	return s, inFile(settingsFile, err, "correct the file")
}

// inFile says which file has a fault, and what to do about it.
func inFile(name string, err error, wayOut string) error {
	if err == nil {
		return nil
	} else if errors.Is(err, errNewer) {
		wayOut = "upgrade cfs"
	}
	return &fs.PathError{Op: "read", Path: name, Err: fault{fmt.Errorf("%w; %s", err, wayOut)}}
}

// A fault lies in what a file holds, so trying again is of no use.
type fault struct{ error }

var errNewer = errors.New("it is from a newer version")

// decode refuses fields that it does not know, since they might matter.
func decode[T any](data []byte, format string) (doc T, err error) {
	lines, err := textfile.Lines(data)
	if err != nil {
		return doc, err
	}
	data = []byte(strings.Join(lines, "\n"))
	var h header
	err = json.Unmarshal(data, &h)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return doc, fmt.Errorf("line %d is not JSON (%w)", 1+bytes.Count(data[:max(0, syntax.Offset-1)], []byte("\n")), err)
	} else if err != nil || h.Format != format || h.Version < 1 {
		return doc, fmt.Errorf(`it lacks "format": %q or "version": %d`, format, formatVersion)
	} else if h.Version > formatVersion {
		return doc, fmt.Errorf("%w (%d)", errNewer, h.Version)
	}
	in := json.NewDecoder(bytes.NewReader(data))
	in.DisallowUnknownFields()
	err = in.Decode(&doc)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return doc, fmt.Errorf("%q cannot be a JSON %s", wrong.Field[strings.LastIndex(wrong.Field, ".")+1:], wrong.Value)
	} else if err != nil {
		return doc, errors.New(strings.TrimPrefix(err.Error(), "json: "))
	}
	return doc, nil
}

func encode[T settingsDocument | manifest](doc T) []byte {
	var text bytes.Buffer
	out := json.NewEncoder(&text)
	out.SetIndent("", "  ")
	out.SetEscapeHTML(false)
	_ = out.Encode(doc) // both types are plain data
	return text.Bytes()
}
