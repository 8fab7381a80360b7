package accounts

import (
	"crypto/ed25519"
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	tableAccounts   = 'A'
	tableVolumeData = 'v'
)

// The kinds of row in tableAccounts.
const (
	rowEdition    = 'e' // → the count of changes, a colon, and random bytes
	rowLastVolume = 'n' // → the highest number that a volume has had
	rowUser       = 'u' // name → administrator, revoked, and only if so, suspended
	rowKey        = 'k' // public key → user, added, ended, until
	rowVolume     = 'v' // name → number, quota
	rowRight      = 'r' // volume's number, user → right
)

func rowKeyOf(kind byte, id string) []byte { return append([]byte{tableAccounts, kind}, id...) }

func (h holding) key() []byte {
	return append(binary.BigEndian.AppendUint32(rowKeyOf(rowRight, ""), h.volume), h.user...)
}

func putUser(b *kv.Batch, u User) {
	var w wire.Writer
	w.Bool(u.Administrator)
	w.Bool(u.Revoked)
	// A release that knows no suspension takes this row for damaged, and so grants nothing either.
	if u.Suspended {
		w.Bool(true)
	}
	b.Put(rowKeyOf(rowUser, u.Name), w.Buf)
}

func putKey(b *kv.Batch, k Key) {
	var w wire.Writer
	w.Text(k.User)
	w.Int(k.Added.UnixMicro())
	w.Bool(k.Ended)
	w.Int(k.Until.UnixMicro())
	b.Put(rowKeyOf(rowKey, string(k.Public)), w.Buf)
}

func putVolume(b *kv.Batch, v Volume) {
	var w wire.Writer
	w.Uint(uint64(v.Number))
	w.Uint(uint64(v.Quota))
	b.Put(rowKeyOf(rowVolume, v.Name), w.Buf)
}

func putNumber(b *kv.Batch, key []byte, n uint64) { b.Put(key, binary.AppendUvarint(nil, n)) }

func newDirectory() *Directory {
	return &Directory{users: map[string]User{}, keys: map[string]Key{}, volumes: map[string]Volume{}, rights: map[holding]access.Right{}}
}

// take adds a row, and reports whether it made sense. One that does not grants nothing.
func (d *Directory) take(key, value []byte) bool {
	const numberSize = 4
	if len(key) < 2 {
		return false
	}
	id, r := key[2:], wire.NewReader(value)
	var add func()
	switch kind := key[1]; {
	case kind == rowEdition:
		return true
	case kind == rowLastVolume:
		number := uint32(r.UpTo(math.MaxUint32))
		add = func() { d.lastVolume = max(d.lastVolume, number) }
	case kind == rowUser:
		u := User{Name: string(id), Administrator: r.Bool(), Revoked: r.Bool()}
		u.Suspended = r.More() && r.Bool()
		add = func() { d.users[u.Name] = u }
	case kind == rowKey && len(id) == ed25519.PublicKeySize:
		k := Key{Public: slices.Clone(id), User: r.Text(longestName), Added: time.UnixMicro(r.Int()), Ended: r.Bool(), Until: time.UnixMicro(r.Int())}
		add = func() { d.keys[string(k.Public)] = k }
	case kind == rowVolume:
		v := Volume{Name: string(id), Number: uint32(r.UpTo(math.MaxUint32)), Quota: int64(r.UpTo(math.MaxInt64))}
		add = func() { d.volumes[v.Name], d.lastVolume = v, max(d.lastVolume, v.Number) }
	case kind == rowRight && len(id) > numberSize:
		right := access.Right(r.UpTo(uint64(access.MayAdminister)))
		add = func() { d.rights[holding{binary.BigEndian.Uint32(id), string(id[numberSize:])}] = right }
	default:
		return false
	}
	if r.Close() != nil {
		return false
	}
	add()
	return true
}
