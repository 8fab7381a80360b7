package ticket

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"testing"
	"time"
)

func keyOf(seed byte) (ed25519.PublicKey, ed25519.PrivateKey) {
	secret := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
	return secret.Public().(ed25519.PublicKey), secret
}

var (
	home, homeSecret = keyOf(1)
	ana, anaSecret   = keyOf(2)
	now              = time.Unix(1_800_000_000, 0)
	anas             = Ticket{Holder: ana, Volume: []byte("main"), User: "ana", Expires: now.Add(time.Hour)}
)

func TestTicketIsGoodOnlyForItsHolderVolumeAndTime(t *testing.T) {
	signed := anas.Sign(homeSecret)
	if got, err := Check(signed, home, ana, anas.Volume, now); err != nil || got.User != "ana" || !got.Expires.Equal(anas.Expires) {
		t.Errorf("got %+v, %v", got, err)
	}
	for name, c := range map[string]struct {
		signed []byte
		holder ed25519.PublicKey
		volume string
		at     time.Time
		want   error
	}{
		"none":           {nil, ana, "main", now, ErrNone},
		"self-made":      {anas.Sign(anaSecret), ana, "main", now, ErrForged},
		"borrowed":       {signed, home, "main", now, ErrOther},
		"another volume": {signed, ana, "other", now, ErrOther},
		"run out":        {signed, ana, "main", anas.Expires, ErrExpired},
	} {
		if _, err := Check(c.signed, home, c.holder, []byte(c.volume), c.at); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzCheck(f *testing.F) {
	sound := anas.Sign(homeSecret)
	f.Add(sound)
	f.Add(bytes.Replace(sound, []byte("ana"), []byte("bob"), 1))
	f.Add(sound[:len(sound)-ed25519.SignatureSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := Check(data, home, ana, anas.Volume, now); (err == nil) != bytes.Equal(data, sound) {
			t.Errorf("%x: got %v", data, err)
		}
		// With a true signature, the bytes reach the parser.
		signed := append(bytes.Clone(data), ed25519.Sign(homeSecret, data)...)
		if got, err := Check(signed, home, ana, anas.Volume, now); err == nil && !got.Holder.Equal(ana) {
			t.Errorf("%x: got %+v", data, got)
		}
	})
}
