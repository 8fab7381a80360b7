package qemu

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

var errGone = errors.New("QEMU has ended")

// A message is any line that QMP sends: its greeting, a reply or an event.
type message struct {
	Return json.RawMessage
	Error  *struct{ Desc string }
	Event  string
	Data   struct{ Reason string }
}

// A command has the arguments of all the commands that are used.
type command struct {
	Execute   string    `json:"execute"`
	Arguments arguments `json:"arguments"`
}

type arguments struct {
	Capabilities []capability `json:"capabilities,omitempty"`
	MaxBandwidth int64        `json:"max-bandwidth,omitempty"`
	FDName       string       `json:"fdname,omitempty"`
	URI          string       `json:"uri,omitempty"`
	CommandLine  string       `json:"command-line,omitempty"`
	// file is sent beside the command.
	file *os.File
}

type capability struct {
	Name  string `json:"capability"`
	State bool   `json:"state"`
}

// A monitor speaks QMP, for one goroutine.
type monitor struct {
	conn *net.UnixConn
	// replies is closed once the connection has ended and its events are noted.
	replies chan message
	// shutdown is the reason in the last SHUTDOWN event.
	shutdown atomic.Pointer[string]
	// stalled says that a disk error has paused the guest.
	stalled atomic.Bool
}

func newMonitor(conn *net.UnixConn) *monitor {
	m := &monitor{conn: conn, replies: make(chan message, 1)}
	go m.read(conn)
	return m
}

func (m *monitor) read(r io.Reader) {
	defer close(m.replies)
	for in := json.NewDecoder(r); ; {
		var msg message
		err := in.Decode(&msg)
		// Some other event may have a reason that is not a string.
		if _, odd := errors.AsType[*json.UnmarshalTypeError](err); err != nil && !odd {
			return
		}
		switch {
		case msg.Event == "SHUTDOWN":
			m.shutdown.Store(&msg.Data.Reason)
		case msg.Event == "BLOCK_IO_ERROR":
			m.stalled.Store(true)
		case msg.Return != nil || msg.Error != nil:
			m.replies <- msg
		}
	}
}

func (m *monitor) call(name string, args arguments) (json.RawMessage, error) {
	text, err := json.Marshal(command{name, args})
	if err != nil {
		return nil, err
	}
	var rights []byte
	if args.file != nil {
		rights = unix.UnixRights(int(args.file.Fd()))
	}
	if _, _, err := m.conn.WriteMsgUnix(text, rights, nil); err != nil {
		return nil, errGone
	}
	switch reply, ok := <-m.replies; {
	case !ok:
		return nil, errGone
	case reply.Error != nil:
		return nil, fmt.Errorf("QEMU refused %s: %s", name, reply.Error.Desc)
	default:
		return reply.Return, nil
	}
}

// run stops at the first command that fails.
func (m *monitor) run(commands ...command) error {
	for _, c := range commands {
		if _, err := m.call(c.Execute, c.Arguments); err != nil {
			return err
		}
	}
	return nil
}

func query[T any](m *monitor, name string, args arguments) (answer T, err error) {
	reply, err := m.call(name, args)
	if err == nil {
		err = json.Unmarshal(reply, &answer)
	}
	return answer, err
}

// SocketPair returns a connection, and its other end as a file for a child.
func SocketPair() (*net.UnixConn, *os.File, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	ours, theirs := os.NewFile(uintptr(fds[0]), "socket"), os.NewFile(uintptr(fds[1]), "socket")
	defer func() { _ = ours.Close() }()
	conn, err := net.FileConn(ours)
	if err != nil {
		return nil, nil, errors.Join(err, theirs.Close())
	}
	return conn.(*net.UnixConn), theirs, nil
}
