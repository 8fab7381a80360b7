// Package sitefile reads and writes NAME.geoplex, which is all that a site needs to join, and to be recovered.
package sitefile

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/sys/keyfile"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
)

const magic = "CaravanFS geoplex"

// Every start of cfs would otherwise pay for compiling it.
var validName = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[\pL\pN][\pL\pN\pM._-]{0,39}$`) })

// A Member is what every site knows of one.
type Member struct {
	Name, Address string
	Key           ed25519.PublicKey
}

// A File describes a geoplex to one of its sites.
type File struct {
	Layout   *layout.Layout
	Members  []Member
	Self     int
	Identity ed25519.PrivateKey
}

// Generate makes the files of a new geoplex, whose members need no keys yet.
func Generate(checksums int, members []Member) (files []*File, err error) {
	l, err := layout.New(len(members), checksums)
	if err != nil {
		return nil, err
	}
	members = slices.Clone(members)
	for i := range members {
		f := &File{Layout: l, Members: members, Self: i}
		if members[i].Key, f.Identity, err = ed25519.GenerateKey(nil); err != nil {
			return nil, err
		}
		files = append(files, f)
	}
	return files, checkMembers(members)
}

func checkMembers(members []Member) (err error) {
	for i := range members {
		m := &members[i]
		if !validName().MatchString(m.Name) {
			return fmt.Errorf("%.50q cannot name a site; use up to 40 letters, digits, dots, dashes and underscores", m.Name)
		} else if m.Address, err = rpc.ParseAddress(m.Address); err != nil {
			return err
		}
		for _, earlier := range members[:i] {
			// Some file systems ignore case.
			if strings.EqualFold(earlier.Name, m.Name) {
				return fmt.Errorf("two sites are named %s; give each its own name", m.Name)
			} else if strings.EqualFold(earlier.Address, m.Address) {
				return fmt.Errorf("%s and %s are both at %s; give each its own address", earlier.Name, m.Name, m.Address)
			}
		}
	}
	return nil
}

// Name returns that of the file's own site.
func (f *File) Name() string { return f.Members[f.Self].Name }

// Names returns those of all sites.
func (f *File) Names() (names []string) {
	for _, m := range f.Members {
		names = append(names, m.Name)
	}
	return names
}

// Check sums up all of the file but the addresses, which may be edited.
func (f *File) Check() string {
	text := fmt.Appendf(nil, "%d %d", f.Layout.Checksums, f.Self)
	for _, m := range f.Members {
		text = fmt.Appendf(text, " %s %x", m.Name, []byte(m.Key))
	}
	sum := blake3.Sum256(text)
	return fmt.Sprintf("%x", sum[:8])
}

// BlockKey is what the site encrypts with.
func (f *File) BlockKey() (key [32]byte) {
	blake3.DeriveKey("CaravanFS 2026-12 geoplex blocks", f.Identity.Seed(), key[:])
	return key
}

// Marshal returns the file's text, secret included.
func (f *File) Marshal() []byte {
	text := fmt.Appendf(nil, "%s %s\nsite: %s\nchecksums: %d\n", magic, keyfile.Version, f.Name(), f.Layout.Checksums)
	for i, m := range f.Members {
		text = fmt.Appendf(text, "member %d: %s %s %x\n", i+1, m.Name, m.Address, []byte(m.Key))
	}
	return fmt.Appendf(text, "secret: %x\ncheck: %s\n", f.Identity.Seed(), f.Check())
}

// Load reads a site's file.
func Load(path string) (*File, error) { return keyfile.Load(path, Parse) }

// Parse reads the text of a site's file.
func Parse(text []byte) (*File, error) {
	fields, err := keyfile.Parse(text, magic)
	if errors.Is(err, keyfile.ErrOtherKind) {
		return nil, errors.New("not a site's file; use a NAME.geoplex from cfs geoplex init")
	} else if err != nil {
		return nil, err
	}
	f, damaged := new(File), errors.New("the file is damaged or cut short; copy it again, and edit only its addresses")
	for {
		words := strings.Fields(fields[fmt.Sprint("member ", len(f.Members)+1)])
		if len(words) != 3 {
			break
		}
		key, err := keyfile.Fields{"key": words[2]}.Bytes("key", ed25519.PublicKeySize)
		if err != nil {
			return nil, damaged
		}
		f.Members = append(f.Members, Member{words[0], words[1], key})
	}
	f.Self = slices.Index(f.Names(), fields["site"])
	checksums, errChecksums := strconv.Atoi(fields["checksums"])
	seed, errSeed := fields.Bytes("secret", ed25519.SeedSize)
	if f.Layout, err = layout.New(len(f.Members), checksums); cmp.Or(errChecksums, errSeed, err) != nil || f.Self < 0 {
		return nil, damaged
	}
	if f.Identity = ed25519.NewKeyFromSeed(seed); !f.Members[f.Self].Key.Equal(f.Identity.Public()) || !strings.EqualFold(f.Check(), fields["check"]) {
		return nil, damaged
	}
	return f, checkMembers(f.Members)
}
