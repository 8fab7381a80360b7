// Package defaults has only tests: that a mount with no flags loses nothing, and
// tells programs and people the truth, through real servers and mounts.
package defaults
