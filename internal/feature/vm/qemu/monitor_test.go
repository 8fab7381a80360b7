package qemu

import (
	"bytes"
	"testing"
)

func listen(said []byte) (m *monitor, replies []message) {
	m = &monitor{replies: make(chan message)}
	go m.read(bytes.NewReader(said))
	for reply := range m.replies {
		replies = append(replies, reply)
	}
	return m, replies
}

const conversation = `{"QMP": {"version": {}}}
{"event": "ODD", "data": {"reason": 7}}
{"return": {}}
{"event": "BLOCK_IO_ERROR", "data": {"reason": "Host is down"}}
{"error": {"class": "GenericError", "desc": "no"}}
{"event": "SHUTDOWN", "data": {"guest": true, "reason": "guest-reset"}}
`

func TestEventsAreKeptApartFromReplies(t *testing.T) {
	m, replies := listen([]byte(conversation))
	if len(replies) != 2 || replies[1].Error.Desc != "no" || !m.stalled.Load() || *m.shutdown.Load() != "guest-reset" {
		t.Errorf("%+v", replies)
	}
}

func FuzzMonitor(f *testing.F) {
	f.Add([]byte(conversation))
	f.Fuzz(func(t *testing.T, said []byte) {
		_, replies := listen(said)
		for _, reply := range replies {
			if reply.Return == nil && reply.Error == nil {
				t.Errorf("%+v is no reply", reply)
			}
		}
	})
}
