package seglog

import (
	"cmp"
	"errors"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

var errDumpCut = errors.New("the index had to be rebuilt meanwhile; try again")

// Dump implements kv.Dumper. What it has listed is durable once it returns.
func (l *Log) Dump(visit func(kv.Change) error) error {
	var (
		begun  bool
		failed error
	)
	err := l.read(func() error {
		// Going on, as Scan does, would mix two moments.
		if begun {
			return errDumpCut
		}
		return l.index.Scan(nil, nil, func(rec *record.Record) bool {
			change := kv.Change{Action: kv.Put, Key: rec.Key, Value: rec.Value}
			if rec.Kind == record.Blob {
				change.Action = kv.PutBlob
			}
			begun, failed = true, visit(change)
			return failed == nil
		})
	})
	return cmp.Or(err, failed, l.Sync())
}
