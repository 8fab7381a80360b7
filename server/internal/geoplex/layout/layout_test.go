package layout

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestChecksumsRotateAndDataFillsTheRest(t *testing.T) {
	for sites := 2; sites <= 8; sites++ {
		for m := 1; m < sites; m++ {
			l, err := New(sites, m)
			if err != nil {
				t.Fatal(err)
			}
			for site := range sites {
				var block uint64
				slots := map[uint64]bool{}
				for group := range uint64(4 * sites) {
					position := l.Position(site, group)
					if l.Site(position, group) != site {
						t.Fatalf("%d+%d: position %d of group %d is not site %d's", l.Data, m, position, group, site)
					}
					holdsChecksum := false
					for j := range m {
						holdsChecksum = holdsChecksum || (int(group)-j+sites)%sites == site
					}
					if holdsChecksum == l.HoldsData(site, group) {
						t.Fatalf("%d+%d: site %d has the wrong role in group %d", l.Data, m, site, group)
					} else if holdsChecksum {
						slots[l.Slot(site, group)%uint64(4*m)] = true
						continue
					}
					if l.Group(site, block) != group || l.Block(site, group) != block {
						t.Fatalf("%d+%d: block %d of site %d should be in group %d", l.Data, m, block, site, group)
					}
					block++
				}
				if len(slots) != 4*m {
					t.Fatalf("%d+%d: site %d uses %d slots", l.Data, m, site, len(slots))
				}
			}
		}
	}
}

func TestChecksumsKeptUpByDeltasRestoreAnyLostBlocks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sites := rapid.IntRange(2, 7).Draw(t, "sites")
		l, err := New(sites, rapid.IntRange(1, sites-1).Draw(t, "checksums"))
		if err != nil {
			t.Fatal(err)
		}
		group := make([][]byte, sites)
		for range 8 {
			i := rapid.IntRange(0, l.Data-1).Draw(t, "position")
			block := bytes.Repeat(rapid.SliceOfN(rapid.Byte(), 0, 9).Draw(t, "pattern"), rapid.IntRange(1, 90).Draw(t, "repeats"))
			offset, change := Difference(group[i], block)
			for j := l.Data; j < sites; j++ {
				group[j] = l.Add(group[j], j, i, offset, change)
			}
			group[i] = Trim(block)
		}
		known := map[int][]byte{}
		var prints [][]byte
		for _, block := range group[:l.Data] {
			prints = append(prints, Fingerprint(block))
		}
		for j, block := range group {
			known[j] = block
			if j >= l.Data && !bytes.Equal(l.Checksum(j, prints), Fingerprint(block)) {
				t.Fatalf("the fingerprint of checksum %d is not the checksum of the fingerprints", j)
			}
		}
		for _, lost := range rapid.SliceOfNDistinct(rapid.IntRange(0, sites-1), l.Checksums, l.Checksums, rapid.ID).Draw(t, "lost") {
			delete(known, lost)
		}
		if data, err := l.Reconstruct(known); err != nil || !slices.EqualFunc(data, group[:l.Data], bytes.Equal) {
			t.Fatalf("got %x, %v; want %x", data, err, group[:l.Data])
		}
	})
}
