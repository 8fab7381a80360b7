// Package va has only tests: of Virtual-As, through real mounts and keys.
package va
