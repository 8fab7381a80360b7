package logdisk

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

var seeds = flag.Int("seeds", 2, "the number of random histories")

func TestRecoveredLogIsInAStateThatItPassedThrough(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			p := newPlex(t, uint64(seed))
			for range 120 {
				if err := p.act(); errors.Is(err, faultdisk.ErrPowerCut) {
					p.powerCut(0)
					p.must(p.openLog())
				} else {
					p.must(err)
				}
			}
			p.powerCut(0)
			p.must(p.openLog())
			p.protect()
			p.recover(1, 0)
			p.recover(0, 0)
		})
	}
}

func (p *plex) act() (err error) {
	s := p.sites[0]
	switch roll := p.random.IntN(100); {
	case roll < 35:
		return p.put(p.random.IntN(6), []int{0, 20, 900, 30_000, 100_000}[p.random.IntN(5)])
	case roll < 78:
		_, err = p.step(3 + p.random.IntN(4))
	case roll < 84:
		_, err = s.Log.Reclaim(p.Context())
	case roll < 86:
		p.now, p.cramped = p.now.Add(longWait), !p.cramped
	case roll < 89:
		s.folder.CutAfter(1 + p.random.IntN(10))
	case roll < 92:
		s.own.CutAfter(1 + p.random.IntN(6))
	case roll < 98:
		p.recover(0, p.random.IntN(2)*p.random.IntN(25))
	case !s.own.IsCut():
		// This takes every block of the first site, also those that are dead or stray.
		p.recover(1+p.random.IntN(2), 0)
	}
	return err
}

func TestFreedBlocksAreReusedAndThenErased(t *testing.T) {
	p := newPlex(t, 1)
	s := p.sites[0]
	churn := func(size int) (blocks uint64) {
		for key := range 4 {
			p.must(p.put(key, size))
		}
		_, err := s.Log.Reclaim(t.Context())
		p.must(err)
		p.protect()
		blocks, err = s.disk.number(keyUnused)
		p.must(err)
		return blocks
	}
	churn(120_000)
	most := churn(120_000)
	before := p.sent
	for range 3 {
		if blocks := churn(120_000); blocks > most+1 {
			t.Fatalf("the logical disk has grown from %d to %d blocks", most, blocks)
		}
	}
	if sent := p.sent - before; sent > 3*4*120_000*125/100 {
		t.Errorf("writing over dead blocks sent %d bytes", sent)
	}
	churn(0)
	p.now = p.now.Add(shortWait)
	p.protect()
	if used := s.folder.Used() - int64(len(p.contents(s.folder)["reserve"])); used > 10_000 {
		t.Errorf("an empty log still takes %d bytes", used)
	}
	if blocks := churn(120_000); blocks > most+1 {
		t.Errorf("with erased blocks at hand, the logical disk has grown from %d to %d", most, blocks)
	}
	p.recover(0, 0)
}

func TestSmallWritesSendLittleAndUseFreshNonces(t *testing.T) {
	p := newPlex(t, 1)
	p.must(p.put(0, 40_000))
	p.protect()
	before := p.sent
	for range 10 {
		p.must(p.put(1, 1000))
		p.protect()
	}
	if sent := p.sent - before; sent > 10*1150 {
		t.Errorf("ten writes of 1,000 bytes sent %d", sent)
	}
	encoded, err := p.sites[0].node.Place(0)
	place, nonces := new(sitepb.Place), map[string]bool{}
	p.must(errors.Join(err, proto.Unmarshal(encoded, place)))
	for _, piece := range place.Pieces {
		nonces[string(piece.Nonce)] = true
	}
	if len(nonces) != 11 {
		t.Errorf("eleven versions of a block have %d nonces", len(nonces))
	}
}

func TestOtherSitesGetOnlyCiphertext(t *testing.T) {
	p := newPlex(t, 1)
	p.must(p.put(0, 5000))
	p.protect()
	encoded, err := p.sites[0].node.Place(0)
	p.must(err)
	block, err := p.sites[0].disk.Read(0, encoded)
	p.must(err)
	// With the other sites empty, the checksum is this block times a factor, and so as good as the block.
	if len(block) < 5000 || bytes.Contains(block, []byte(p.state()["k0"][:16])) || bytes.Contains(block, []byte("CFS-SEGM")) {
		t.Error("the block shows the log")
	}
	if _, _, err := p.sites[1].disk.key.open(0, block); err == nil {
		t.Error("another site's key opens the block")
	} else if _, _, err := p.sites[0].disk.key.open(1, block); err == nil {
		t.Error("the block opens at another address")
	}
}

func TestDamageIsMendedAndNeverReachesAChecksum(t *testing.T) {
	first := seglog.SegmentName(1)
	for name, harm := range map[string]func(*plex, *site){
		"a blob": func(p *plex, s *site) {
			s.folder.FlipBit(first, 8*70_000)
			p.must(s.Repair(p.Context(), []byte("k0")))
		},
		"a dead block that is written over": func(p *plex, s *site) {
			p.must(errors.Join(p.put(0, 0), p.put(1, 0)))
			_, err := s.Log.Reclaim(p.Context())
			p.must(err)
			p.protect()
			s.folder.FlipBit(fileName(1, heldKind), 800)
			p.must(p.put(2, 100_000))
		},
		"the last record, which a start would cut off": func(p *plex, s *site) {
			_, start, _, err := s.Log.Locate([]byte("k1"))
			p.must(err)
			for bit := range int64(40) {
				s.folder.FlipBit(first, 8*start+3*bit)
			}
			p.powerCut(0)
			p.must(p.openLog())
		},
		"a whole segment": func(p *plex, s *site) {
			p.powerCut(0)
			p.must(p.sites[0].folder.Remove(first))
			p.must(p.openLog())
		},
		"a checksum": func(p *plex, _ *site) {
			keeper, total := p.sites[1], protocol.Tally{}
			keeper.own.FlipBit("00000000.sums", 800)
			if p.must(keeper.node.ScrubSums(p.Context(), total.Add)); total.Damaged != 1 || total.Repaired != 1 {
				p.Errorf("the scrub counted %+v", total)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPlex(t, 1)
			p.must(errors.Join(p.put(0, 100_000), p.put(1, 20_000)))
			p.protect()
			harm(p, p.sites[0])
			if p.protect(); len(p.state()) == 0 {
				t.Fatal("the log has lost its records")
			}
			p.checkLog()
			p.recover(0, 0)
		})
	}
}

func TestAnotherLogInTheFolderIsRefused(t *testing.T) {
	p, other := newPlex(t, 1), newPlex(t, 2)
	p.must(p.put(0, 1000))
	p.protect()
	own := p.sites[0].own.Reboot()
	p.sites[0].halt()
	p.boot(0, own, other.sites[0].folder.Reboot(), false)
	if err := p.openLog(); err == nil || !strings.Contains(err.Error(), "not the log") {
		t.Errorf("got %v", err)
	}
}

func FuzzOpenBlock(f *testing.F) {
	var key Key
	sound, _ := key.appendPiece(nil, 0, 1, 0, &sitepb.Piece{Length: 5, Nonce: make([]byte, nonceSize)}, strings.NewReader("hello"))
	f.Add(sound)
	f.Add(slices.Concat(sound, sound))
	f.Fuzz(func(t *testing.T, block []byte) {
		if _, data, err := key.open(0, block); err == nil && len(data) > 0 && string(data) != "hello" {
			t.Errorf("%x opens as %q", block, data)
		}
	})
}
