package home

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// PinLife is how long a pin lasts once its cache has stopped keeping up.
const PinLife = 180 * 24 * time.Hour

// mostPins is for each user of a volume. One more takes the place of the stalest.
const mostPins = 4096

// A Pin keeps the history that a cache's work may rest on.
type Pin struct {
	User string
	// Cache is the id that the cache has chosen, and Host its label.
	Cache uint64
	Host  string
	// Seq is the oldest state that it needs. It has no use for the blocks of the first Receipts.
	Seq, Receipts uint64
	// Renewed is when it last moved on or was found current.
	Renewed time.Time
	// Released says that an administrator has given up on it.
	Released bool
}

// Holds reports whether the pin counts at a time.
func (p Pin) Holds(now time.Time) bool { return !p.Released && now.Sub(p.Renewed) < PinLife }

func (rt Retention) userPins(user string) []byte {
	return append(append(rt.key(tablePins), user...), 0)
}

func (rt Retention) pinKey(p Pin) []byte {
	return binary.BigEndian.AppendUint64(rt.userPins(p.User), p.Cache)
}

func (rt Retention) putPin(b *kv.Batch, p Pin) {
	var w wire.Writer
	w.Text(p.User)
	w.Uint(p.Cache)
	w.Text(p.Host)
	w.Uint(p.Seq)
	w.Uint(p.Receipts)
	w.Int(p.Renewed.Unix())
	w.Bool(p.Released)
	b.Put(rt.pinKey(p), w.Buf)
}

func (rt Retention) pinsUnder(prefix []byte) (pins []Pin, err error) {
	var malformed error
	err = rt.store.Scan(prefix, kv.End(prefix), func(_, value []byte) bool {
		r := wire.NewReader(value)
		pins = append(pins, Pin{r.Text(len(value)), r.Uint(), r.Text(len(value)), r.Uint(), r.Uint(), time.Unix(r.Int(), 0), r.Bool()})
		malformed = r.Close()
		return malformed == nil
	})
	return pins, errors.Join(err, malformed)
}

// Pins returns those that hold at a time, the furthest back first.
func (rt Retention) Pins(now time.Time) ([]Pin, error) {
	pins, err := rt.pinsUnder(rt.key(tablePins))
	slices.SortStableFunc(pins, func(a, b Pin) int { return cmp.Compare(a.Seq, b.Seq) })
	return slices.DeleteFunc(pins, func(p Pin) bool { return !p.Holds(now) }), err
}

// Pin records where a cache stands at the time p.Renewed. Unless it is settled,
// its work may rest on anything since its last pin, which then does not move on.
func (rt Retention) Pin(p Pin, settled bool) error {
	return rt.log.durably(func(s *section, b *kv.Batch) error {
		known, errKnown := s.retention().pinsUnder(s.retention().pinKey(p))
		l, errLedger := s.blocks().ledger()
		if err := errors.Join(errKnown, errLedger); err != nil {
			return err
		}
		// Its position is past the head if the store has been restored.
		p.Seq, p.Receipts = rt.log.retained().atOrAfter(min(p.Seq, s.head.Seq)), min(p.Receipts, l.receipts)
		if len(known) == 0 {
			if !settled {
				p.Receipts = 0
			}
			s.retention().putPin(b, p)
			// A new cache may have come to delete files.
			b.Need = kv.Removal
			return s.retention().makeRoomForPin(b, p.User)
		}
		old := known[0]
		if !settled {
			p.Seq, p.Receipts = min(p.Seq, old.Seq), old.Receipts
		}
		// One that stays behind must run out, and stay released. One that is idle need not be written every time.
		if p.Seq == old.Seq && (!settled || p.Seq < s.head.Seq || !old.Released && p.Renewed.Sub(old.Renewed).Abs() < time.Hour) {
			p.Renewed, p.Released = old.Renewed, old.Released
		}
		if p != old {
			s.retention().putPin(b, p)
			b.Need = kv.Urgent
		}
		return nil
	})
}

func (rt Retention) makeRoomForPin(b *kv.Batch, user string) error {
	pins, err := rt.pinsUnder(rt.userPins(user))
	if len(pins) >= mostPins {
		b.Delete(rt.pinKey(slices.MinFunc(pins, func(a, b Pin) int { return a.Renewed.Compare(b.Renewed) })))
	}
	return err
}

// ReleasePins gives up on the pins that hold at a time and that chosen picks, and returns them.
func (rt Retention) ReleasePins(now time.Time, chosen func(Pin) bool) (released []Pin, err error) {
	err = rt.log.durably(func(s *section, b *kv.Batch) error {
		pins, err := s.retention().pinsUnder(s.key(tablePins))
		for _, p := range pins {
			if p.Holds(now) && chosen(p) {
				released, p.Released = append(released, p), true
				s.retention().putPin(b, p)
				b.Need = kv.Urgent
			}
		}
		return err
	})
	return released, err
}
