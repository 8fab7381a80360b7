// Package ticket is a home's signed word that the holder of a key may read a
// volume for a while. Anyone who knows the home's identity can check one offline.
package ticket

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/wire"
)

const (
	// The magic also keeps a ticket from passing for anything else that the home signs.
	magic    = "CaravanFS ticket\n"
	version  = 1
	maxField = 1 << 10
	// Life covers a day's journey. A right that is taken away lasts no longer among peers.
	Life = 24 * time.Hour
)

// The reasons for which a ticket is refused.
var (
	ErrNone    = errors.New("there is no ticket")
	ErrForged  = errors.New("the ticket is not from this volume's server")
	ErrOther   = errors.New("the ticket is for another key or volume")
	ErrExpired = errors.New("the ticket has run out")
)

// A Ticket is of no use without its holder's secret, so it need not be hidden.
type Ticket struct {
	Holder ed25519.PublicKey
	// Volume is the volume's identity.
	Volume  []byte
	User    string
	Expires time.Time
}

// Sign returns the ticket as it is passed around.
func (t Ticket) Sign(home ed25519.PrivateKey) []byte {
	w := wire.Writer{Buf: []byte(magic)}
	w.Uint(version)
	w.Bytes(t.Holder)
	w.Bytes(t.Volume)
	w.Text(t.User)
	w.Int(t.Expires.Unix())
	return append(w.Buf, ed25519.Sign(home, w.Buf)...)
}

// Check returns the ticket in signed if home gave it to holder for volume, and it is still good.
func Check(signed []byte, home, holder ed25519.PublicKey, volume []byte, now time.Time) (Ticket, error) {
	if len(signed) == 0 {
		return Ticket{}, ErrNone
	}
	end := max(0, len(signed)-ed25519.SignatureSize)
	fields, ok := bytes.CutPrefix(signed[:end], []byte(magic))
	if !ok || !ed25519.Verify(home, signed[:end], signed[end:]) {
		return Ticket{}, ErrForged
	}
	r := wire.NewReader(fields)
	if v := r.Uint(); v > version {
		return Ticket{}, fmt.Errorf("the ticket is from a newer version (%d)", v)
	}
	t := Ticket{Holder: r.Bytes(maxField), Volume: r.Bytes(maxField), User: r.Text(maxField), Expires: time.Unix(r.Int(), 0)}
	switch {
	case r.Close() != nil:
		return Ticket{}, ErrForged
	case !t.Holder.Equal(holder) || !bytes.Equal(t.Volume, volume):
		return Ticket{}, ErrOther
	case !now.Before(t.Expires):
		return Ticket{}, ErrExpired
	}
	return t, nil
}
