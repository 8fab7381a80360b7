package record

import (
	"math"

	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// Summarize returns the Summary to write at end, where the records stop.
func (r *Reader) Summarize(end int64) ([]byte, error) {
	out := wire.Writer{Buf: make([]byte, HeadSize)}
	var previous Record
	err := r.Scan(0, end, func(rec *Record) error {
		if rec.HasValue() && len(out.Buf) < MaxValue/2 {
			out.Uint(uint64(rec.Kind))
			out.Uint(rec.Seq - previous.Seq)
			out.Uint(uint64(rec.Offset - previous.End() + HeadSize))
			out.Uint(uint64(rec.Length))
			out.Uint(uint64(rec.Sum))
			out.Bytes(rec.Key)
			previous = *rec
		}
		return nil
	})
	// A list too long for one record is left out, and readers scan instead.
	if err != nil || len(out.Buf) >= MaxValue/2 {
		return nil, err
	}
	list := out.Buf[HeadSize:]
	summary := Record{Kind: Summary, Segment: r.segment, Offset: end, Length: uint32(len(list)), Sum: Checksum(list)}
	summary.putHead(r.log, out.Buf)
	return out.Buf, nil
}

// List visits the Put and Blob records that start before end, without their
// values. It reads the summary there, or scans if there is no sound one.
func (r *Reader) List(end int64, visit func(*Record) error) error {
	if list, ok := r.summaryAt(end); ok {
		return parseSummary(list, r.segment, visit)
	}
	return r.Scan(0, end, func(rec *Record) error {
		if !rec.HasValue() {
			return nil
		}
		return visit(rec)
	})
}

func (r *Reader) summaryAt(offset int64) ([]byte, bool) {
	head, ok := r.bytesAt(offset, HeadSize)
	if !ok {
		return nil, false
	}
	summary := r.verify(offset, [HeadSize]byte(head))
	if summary == nil || summary.Kind != Summary {
		return nil, false
	}
	list, err := r.value(summary)
	r.window = nil // list keeps it, while the visitor loads values
	return list, err == nil
}

func parseSummary(list []byte, segment uint64, visit func(*Record) error) error {
	in := wire.NewReader(list)
	var previous Record
	for in.More() {
		rec := &Record{Segment: segment, Kind: Kind(in.UpTo(uint64(Blob)))}
		rec.Seq = previous.Seq + in.Uint()
		rec.Offset = previous.End() - HeadSize + int64(in.UpTo(1<<seqBits))
		rec.Length = uint32(in.UpTo(MaxValue))
		rec.Sum = uint32(in.UpTo(math.MaxUint32))
		rec.Key = append([]byte(nil), in.Bytes(MaxKey)...)
		if !rec.HasValue() || len(rec.Key) == 0 {
			in.Fail()
			break
		}
		previous = *rec
		if err := visit(rec); err != nil {
			return err
		}
	}
	return in.Err()
}
