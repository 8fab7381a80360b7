// Package homedir says where in a user's home the programs keep what must not be lost.
package homedir

import (
	"crypto/ed25519"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
)

// Caches is the folder of State that has the mounts' caches. Despite the word, each may hold someone's only copy.
const Caches = "caches"

// State returns the path of a folder under the XDG state folder, which need not exist.
func State(name string) (string, error) {
	state := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(state) {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", err
		}
		state = filepath.Join(home, ".local", "state")
	}
	return filepath.Join(state, "caravanfs", name), nil
}

// CacheOfVolume names a cache for its server's identity, so that any address of the server finds the pending work.
// A snapshot has a cache of its own, since the volume may be mounted beside it.
func CacheOfVolume(server ed25519.PublicKey, volume, snapshot string) string {
	name := fmt.Sprintf("%s-%x", url.QueryEscape(volume), []byte(server[:8]))
	if snapshot != "" {
		name += fmt.Sprintf("@%.100s", url.QueryEscape(snapshot))
	}
	return name
}

// CacheOfVA names a host's copy of a volume that has no server, by the fingerprint of the VA's key.
func CacheOfVA(fingerprint, host string) string {
	return "va-" + fingerprint + "-" + url.QueryEscape(host)
}
