// Package homedir says where in a user's home the programs keep what must not be lost.
package homedir

import (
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
