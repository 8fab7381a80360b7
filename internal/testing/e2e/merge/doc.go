// Package merge has only tests: of hosts that work apart and then meet, through
// real servers and mounts.
package merge
