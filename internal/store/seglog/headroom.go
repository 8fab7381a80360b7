package seglog

// SetHeadroom makes the log hold room on its disk, so that some writes still succeed after the disk has filled.
// Only kv.Promised batches may use the promised bytes. Those, kv.Urgent batches, deletions and cleaning may use
// the margin. Ordinary batches fail unless both are held in full.
//
// The log calls headroom before every write, under its own locks, so headroom must not block.
func (l *Log) SetHeadroom(headroom func() (promised, margin int64)) {
	l.checkpointer.reserve.SetHeadroom(headroom)
}

// Hold takes from the disk whatever the headroom lacks, and extra bytes more, or fails with an error that wraps
// syscall.ENOSPC. A negative extra is the shortfall that the caller accepts. Hold gives back what is far too much.
func (l *Log) Hold(extra int64) error { return l.checkpointer.reserve.Hold(extra) }

// Reserved returns the bytes that the log holds on the disk beside its segments, headroom included.
func (l *Log) Reserved() int64 { return l.checkpointer.reserve.Size() }
