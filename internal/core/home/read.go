package home

import (
	"errors"
	"fmt"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

func (t tables) logKey(seq uint64) []byte { return t.numbered(tableLog, seq) }

type logRecord struct {
	position volume.Position
	results  []volume.Result
	nodes    []volume.ID
	note     volume.Note
}

func (record logRecord) encode() []byte {
	var w wire.Writer
	w.Int(record.note.Time.Time().UnixMicro())
	w.Bytes(record.position.Encode())
	w.Bytes(volume.EncodeResults(record.results))
	w.Bytes(volume.EncodeIDs(record.nodes))
	w.Text(record.note.User)
	w.Text(record.note.Host)
	return w.Buf
}

func decodeLogRecord(data []byte) (logRecord, error) {
	r := wire.NewReader(data)
	note := volume.Note{Time: volume.TimeOf(time.UnixMicro(r.Int()))}
	position, errPosition := volume.DecodePosition(r.Bytes(len(data)))
	results, errResults := volume.DecodeResults(r.Bytes(len(data)))
	nodes, errNodes := volume.DecodeIDs(r.Bytes(len(data)))
	// The first release's records end here.
	if r.More() {
		note.User, note.Host = r.Text(volume.MaxUser), r.Text(volume.MaxHost)
	}
	return logRecord{position, results, nodes, note}, errors.Join(errPosition, errResults, errNodes, r.Close())
}

func (t tables) logRecord(seq uint64) (logRecord, error) {
	data, err := t.store.Get(t.logKey(seq))
	if err != nil {
		return logRecord{}, fmt.Errorf("reading log entry %d: %w", seq, err)
	}
	return decodeLogRecord(data)
}

// position also knows those whose entries have been collected.
func (t tables) position(seq uint64) (volume.Position, error) {
	record, err := t.logRecord(seq)
	if !errors.Is(err, kv.ErrNotFound) {
		return record.position, err
	}
	runs, errRuns := kv.Firsts(t.store, []kv.Range{{From: t.numbered(tableChains, seq), To: kv.End(t.key(tableChains))}})
	if errRuns != nil {
		return volume.Position{}, errRuns
	}
	p := volume.Position{Seq: seq}
	if run := runs[0]; run.Key != nil && numberOf(run.Key)-seq < uint64(len(run.Value)/len(p.Chain)) {
		copy(p.Chain[:], run.Value[len(run.Value)-int(numberOf(run.Key)-seq+1)*len(p.Chain):])
		return p, nil
	}
	return p, err
}

// PositionAt returns the position that the log had at a sequence number.
func (lg *Log) PositionAt(seq uint64) (volume.Position, error) {
	if err := lg.reach(seq); err != nil {
		return volume.Position{}, err
	}
	return lg.position(seq)
}

// eachRecord visits those after one number and up to another, until visit, which must not use the store, returns false.
func (t tables) eachRecord(after, last uint64, visit func(logRecord) bool) error {
	var malformed error
	next, wanted := after+1, true
	if after >= last {
		return nil
	}
	err := t.store.Scan(t.logKey(next), t.logKey(last+1), func(key, value []byte) bool {
		var record logRecord
		if record, malformed = decodeLogRecord(value); malformed != nil || numberOf(key) != next {
			return false
		}
		next, wanted = next+1, visit(record)
		return wanted
	})
	if err = errors.Join(err, malformed); err == nil && wanted && next <= last {
		return fmt.Errorf("reading log entry %d: %w", next, kv.ErrNotFound)
	}
	return err
}

// Behind returns about how many records the log holds after p, counting no
// further than most. It fails with ErrUnknownPosition if p is not in the log, and
// with ErrCollected if p's state is gone, or any of the log that it has to count.
func (lg *Log) Behind(p volume.Position, most int) (count int, err error) {
	if known, err := lg.PositionAt(p.Seq); err != nil {
		return 0, err
	} else if known != p {
		return 0, ErrUnknownPosition
	} else if most == 0 {
		_, err := lg.At(p.Seq)
		return 0, err
	}
	head, _ := lg.Head()
	if p.Seq >= lg.Horizon() {
		err = lg.eachRecord(p.Seq, head.Seq, func(record logRecord) bool {
			count += len(record.nodes)
			return count < most
		})
	}
	return count, lg.logAfter(p.Seq, err)
}

// logAfter is for the end of a read of the entries after seq, which gave err. It
// fails with ErrCollected if their rows may have been going meanwhile.
func (lg *Log) logAfter(seq uint64, err error) error {
	if stale := lg.Refresh(); stale != nil {
		return stale
	} else if seq < lg.Horizon() {
		return ErrCollected
	}
	return err
}

// Entry returns the log's entry with the given number, from 1.
func (lg *Log) Entry(seq uint64) (volume.Entry, error) {
	entry, err := lg.at(seq).entry()
	if err != nil || seq <= lg.Horizon() {
		err = lg.logAfter(seq-1, err)
	}
	return entry, err
}

// entry returns the one that made the state. It reads the very rows that it wrote, so it is right if it finds them.
func (s State) entry() (volume.Entry, error) {
	record, err := s.logRecord(s.seq)
	if err != nil {
		return volume.Entry{}, err
	}
	keys := make([][]byte, len(record.nodes))
	for i, id := range record.nodes {
		keys[i] = appendVersion(s.nodeKey(id), s.seq)
	}
	entry := volume.Entry{Results: record.results, Nodes: make([]*volume.Node, len(keys)), Note: record.note}
	for i, got := range kv.GetAll(s.store, keys) {
		if errors.Is(got.Err, kv.ErrNotFound) {
			return volume.Entry{}, lacking(record.nodes[i])
		} else if got.Err != nil {
			return volume.Entry{}, got.Err
		} else if entry.Nodes[i], err = volume.DecodeNode(got.Value); err != nil {
			return volume.Entry{}, err
		}
	}
	return entry, nil
}
