package stores

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const mib = 1 << 20

func noise(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

func write(t *testing.T, m *cfstest.Mount, name string, data []byte) {
	t.Helper()
	cfstest.Check(t, os.WriteFile(m.Path(name), data, 0o644))
}

func wantFile(t *testing.T, m *cfstest.Mount, name string, data []byte) {
	t.Helper()
	if got, err := os.ReadFile(m.Path(name)); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("%s has %d bytes (%v), and not the %d that it should", name, len(got), err, len(data))
	}
}

type collection struct {
	Freed   int64
	Deleted int `json:"deleted_volumes"`
	Kept    int `json:"kept_seconds"`
	Volumes []struct {
		Bytes  int64
		HeldBy []struct{ Host string } `json:"held_by"`
	}
}

func gc(t *testing.T, s *cfstest.Server, args ...string) (c collection) {
	t.Helper()
	cfstest.Check(t, json.Unmarshal([]byte(s.Run(append([]string{"gc", "--json"}, args...)...)), &c))
	return c
}

// gcAll keeps no history, and goes on until no pin but the given hosts' is in its way. A busy host may miss one collection's call.
func gcAll(t *testing.T, s *cfstest.Server, heldBy ...string) {
	t.Helper()
	cfstest.Eventually(t, "the pins to move on", func() bool {
		var hosts []string
		for _, pin := range gc(t, s, "main", "--keep", "0").Volumes[0].HeldBy {
			hosts = append(hosts, pin.Host)
		}
		return strings.Join(hosts, " ") == strings.Join(heldBy, " ")
	})
}

// logSize counts the bytes in an embedded store's segments.
func logSize(s *cfstest.Server) (total int64) {
	_ = filepath.WalkDir(s.Data, func(path string, entry fs.DirEntry, _ error) error {
		if info, err := os.Stat(path); err == nil && filepath.Ext(entry.Name()) == ".seg" {
			total += info.Size()
		}
		return nil
	})
	return total
}
